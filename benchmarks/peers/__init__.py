"""Other solvers for the same workloads, each written as well as we know how."""
