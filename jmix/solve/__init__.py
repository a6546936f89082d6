"""Solvers for ensembles of differential equations. Nothing here knows of epidemics."""
