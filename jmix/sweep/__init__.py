"""Sweeps: spec -> study -> chunks -> store."""
