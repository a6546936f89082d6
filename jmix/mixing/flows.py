"""Valid mixing as flows, in NumPy. What a draw needs of them can also be traced, for a GPU.

The flow X_ij = s_i p_ij is the share of all partnerships that join row group i to column group j.
A mixing is valid exactly when its flows are not negative and sum to the shares along rows and
columns (and, for one sex, are symmetric). So the valid flows form a polytope, any weighted mean of
valid flows is valid, and the functions here find its corners.
"""

from typing import cast

import numpy as np
from jaxtyping import Float

from jmix.arrays import larger, namespace, smaller

Shares = Float[np.ndarray, "group"]
Flows = Float[np.ndarray, "*members row column"]
Queue = tuple[Float[np.ndarray, "*members group"], Float[np.ndarray, "*members group"]]

# A smaller share would be lost in the rounding of a running total.
LEAST_SHARE = 1e-9


def queue(share: Shares, keys: Float[np.ndarray, "*members group"]) -> Queue:
    """Where each group begins and ends, when all queue along [0, 1] in the order of their keys."""
    share = np.where(share < LEAST_SHARE, 0, share)
    if namespace(keys) is np:
        order = np.argsort(keys, axis=-1, kind="stable")
        ends = np.empty(keys.shape)
        np.put_along_axis(ends, order, np.cumsum(share[order], axis=-1), axis=-1)
    else:
        # A kernel cannot sort, so each group adds up those that are not behind it.
        mine, theirs, group = keys[..., :, None], keys[..., None, :], np.arange(len(share))
        ahead = (theirs < mine) | (
            (theirs == mine) & namespace(keys).less_equal(group, group[:, None])
        )
        ends = (ahead * share).sum(axis=-1)
    return ends - share, ends


def paired_off(
    rows: Shares,
    columns: Shares,
    row_keys: Float[np.ndarray, "*#members row"],
    column_keys: Float[np.ndarray, "*#members column"],
) -> Flows:
    """The corner at which both sides queue in the order of their keys, and pair off side by side.

    Among all flows it has the greatest sum of X_ij f_i g_j, for any f and g that rise with the
    keys. Groups below `LEAST_SHARE` are left out.

    >>> half = np.array([0.5, 0.5])
    >>> paired_off(half, np.array([0.75, 0.25]), np.array([0, 1]), np.array([1, 0])).tolist()
    [[0.25, 0.25], [0.5, 0.0]]
    """
    return side_by_side(queue(rows, row_keys), queue(columns, column_keys))


def side_by_side(rows: Queue, columns: Queue) -> Flows:
    """How far each group of one queue stands beside each of the other."""
    least, most = (
        (np.minimum, np.maximum) if namespace(*rows, *columns) is np else (smaller, larger)
    )
    ends = least(rows[1][..., :, None], columns[1][..., None, :])
    return cast(Flows, most(ends - most(rows[0][..., :, None], columns[0][..., None, :]), 0))


def least_flows(cost: Flows, share: Shares, links: Flows) -> Flows:
    """The symmetric flows along the links, with these row sums, of least sum(cost * flows)."""
    from scipy import optimize, sparse

    rows, columns = np.nonzero(np.triu(links))
    both = np.arange(len(rows))
    sums = sparse.coo_array(
        (np.ones(2 * len(rows)), (np.r_[rows, columns], np.r_[both, both])), (len(share), len(rows))
    )
    weights = (cost + cost.T)[rows, columns]
    # The solver's tolerances are absolute, so both sides are brought well above them.
    solution = optimize.linprog(
        weights * (1e4 / (np.abs(weights).max() or 1)),
        A_eq=sums,
        b_eq=1e4 * share,
        method="highs-ds",
    )
    flows = np.zeros(cost.shape)
    flows[rows, columns] = np.maximum(solution.x, 0) / 1e4
    return flows + flows.T


def rescaled(flows: Flows, rows: Shares, columns: Shares) -> Flows:
    """The same pattern with these sums, by scaling rows and columns in turn until they fit."""
    for _ in range(10_000):
        sums = flows.sum(axis=-1)
        flows = flows * (rows / np.where(sums > 0, sums, 1))[..., None]
        sums = flows.sum(axis=-2)
        flows = flows * (columns / np.where(sums > 0, sums, 1))[..., None, :]
        if np.allclose(sums, columns, rtol=1e-14, atol=0):
            break
    return flows


def centred_affinity(flows: Flows, rows: Shares, columns: Shares) -> Flows:
    """phi = X / (s s') - 1, which gives these flows with R = V = 1. It is -1 for an empty group."""
    xp, by_chance = namespace(rows, columns), rows[:, None] * columns
    return flows * xp.where(by_chance > 0, 1 / xp.where(by_chance > 0, by_chance, 1), 0) - 1
