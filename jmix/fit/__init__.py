"""From observed tables to an affinity."""
