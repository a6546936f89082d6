"""The range of R0 over all valid mixing of one sex, in NumPy.

With r_i each group's R0 if it kept to itself, R0 is the spectral radius of r_i p_ij. It is highest,
at max(r), when every group keeps to itself. By reciprocity it is also the greatest value of

    sum_ij X_ij f_i f_j / sum_i (s_i f_i^2 / r_i)

over all f, where X are the flows. So it is convex in X, and any f gives a bound below its least
value: the sum is least when the groups pair off against the order of f. The search moves X toward
that corner and f toward X's leading eigenvector, until R0 at X meets the bound.
"""

import numpy as np
from jaxtyping import Float

from jmix.mixing.flows import LEAST_SHARE, Shares, paired_off

_MOST_ROUNDS = 400
# Of the whole range.
_TOLERANCE = 0.002


def r0_range(own_r0: Float[np.ndarray, "group"], share: Shares) -> tuple[float, float] | None:
    """The lowest and the highest R0, or None if the lowest is not found to 0.2% of the range.

    >>> print(np.round(r0_range(np.array([4.0, 1.0]), np.array([0.5, 0.5])), 2))
    [2. 4.]
    """
    highest = float(own_r0[share > 0].max())
    if not 0 < highest < np.inf:
        return None
    own_r0, share = (values[share >= LEAST_SHARE] for values in (own_r0, share))
    root = np.sqrt(np.maximum(own_r0, 1e-12 * highest) / share)
    vector = root * share
    flows, bound, lowest = np.zeros((len(share),) * 2), 0.0, highest
    for turn in range(_MOST_ROUNDS):
        f = root * vector / np.linalg.norm(vector)
        corner = paired_off(share, share, f, -f)
        bound = max(bound, f @ corner @ f)
        flows += ((corner + corner.T) / 2 - flows) * 2 / (turn + 2)
        symmetric = root[:, None] * flows * root
        for _ in range(8):
            vector = vector + symmetric @ vector / lowest
        vector /= vector.max()
        if turn % 8 == 0:
            lowest = min(lowest, float(np.linalg.eigvalsh(symmetric)[-1]))
            if lowest - bound <= _TOLERANCE * (highest - lowest) + 1e-9 * highest:
                return lowest, highest
    return None
