"""Models: pytrees of parameters with a vector field, written for one member. Pure JAX."""
