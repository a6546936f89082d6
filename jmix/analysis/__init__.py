"""From a model to answers: R0, trajectories, equilibria, extremes and sensitivities."""
