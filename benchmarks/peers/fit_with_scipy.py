"""One table's free fit by SciPy's L-BFGS-B, with exact gradients in NumPy."""

import numpy as np
from scipy.optimize import minimize
from scipy.special import xlogy

OPTIONS = {"ftol": 1e-13, "gtol": 1e-5, "maxiter": 20_000, "maxfun": 50_000}


def fit(counts: np.ndarray, supply: np.ndarray, start: np.ndarray) -> float:
    """The least deviance, from a starting W = p / s.

    It is given jmix's own advantages: the same start, and variables that are the roots of a
    pattern scaled to reciprocity, in which the problem is well conditioned and has no boundary.
    """
    share, totals, upper = supply / supply.sum(), counts.sum(axis=1), np.triu_indices(len(supply))
    both, chance = counts + counts.T, np.outer(totals, share)
    scale, eye = 1 / np.sqrt(8 * (chance + chance.T)[upper]), np.eye(len(share))
    saturated, g = xlogy(counts, counts / chance).sum(), np.ones(len(share))

    def deviance(free: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal g
        root = np.zeros_like(both, float)
        root[upper] = root[upper[::-1]] = free * scale
        pattern = root**2
        # Newton's method for the scaling, from the last one found.
        for _ in range(30):
            p = g[:, None] * pattern * (g * share)
            rows = p.sum(axis=1)
            if np.abs(rows - 1).max() < 1e-13:
                break
            g = g * np.exp(-np.linalg.solve(eye + p / rows[:, None], np.log(rows)))
        pull = np.linalg.solve(eye + p.T, both.sum(axis=1))[:, None] * p
        slope = 4 * (pull + pull.T - both) / np.where(root == 0, 1, root) * (1 - eye / 2)
        return 2 * (saturated - xlogy(counts, g[:, None] * pattern * g).sum()), slope[upper] * scale

    return minimize(
        deviance, np.sqrt(start[upper]) / scale, jac=True, method="L-BFGS-B", options=OPTIONS
    ).fun
