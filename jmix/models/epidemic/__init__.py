"""The models of infection."""
