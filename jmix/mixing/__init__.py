"""Who mixes with whom: the affinity representation, its families and measures. Pure JAX."""
