"""Numbers that describe a mixing matrix."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jmix.arrays import floats, ratio
from jmix.mixing.axioms import check_square


def assortativity(
    mixing: Float[ArrayLike, "*#members group partner_group"],
    supply: Float[ArrayLike, "*#members group"],
) -> Float[Array, "*members"]:
    """Newman's r (2003): 1 when groups keep to themselves, 0 for proportionate mixing.

        r = (sum_i e_ii - sum_i u_i v_i) / (1 - sum_i u_i v_i)

    e_ij = s_i p_ij is the share of partnerships between row group i and column group j, and u and
    v are its row and column sums. With one group there is no choice to make, and r is 0.

    >>> print(assortativity([[0.625, 0.375], [0.125, 0.875]], [1, 3]).round(3))
    0.5
    """
    mixing, supply = floats(mixing, supply)
    check_square("mixing", mixing, supply)
    flow = ratio(supply, supply.sum(axis=-1, keepdims=True))[..., None] * mixing
    # Sums over unlike groups, so that no digits cancel when one group holds nearly everything.
    unlike = 1 - jnp.eye(supply.shape[-1], dtype=flow.dtype)
    by_chance = flow.sum(axis=-1)[..., :, None] * flow.sum(axis=-2)[..., None, :]
    expected = jnp.sum(unlike * by_chance, axis=(-2, -1))
    return ratio(expected - jnp.sum(unlike * flow, axis=(-2, -1)), expected) + 0 * expected
