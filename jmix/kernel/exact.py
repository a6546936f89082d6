"""Plain arithmetic for many members, in a kernel that gives NumPy's answers to the last bit.

NumPy takes several nanoseconds for each entry of each step when it broadcasts short rows. Sums,
products, quotients and choices are rounded alike everywhere, if none are fused or reordered.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import ArrayLike, Float, PyTree

from jmix.kernel import native
from jmix.kernel.cpu import Kernel
from jmix.kernel.program import Ensemble, MemberLayout, Program


def _program(_: None) -> Program:
    return Program(lambda member, _: {"value": member[0](*member[1:])})


@functools.lru_cache(maxsize=8)
def _kernel(layout: MemberLayout) -> Kernel:
    return Kernel(_program, layout, target=dataclasses.replace(native.host(), fuses=False))


def for_each(
    function: Callable[..., Float[ArrayLike, "*shape"]],
    shared: PyTree[np.ndarray],
    own: PyTree[np.ndarray],
) -> Float[np.ndarray, "member *shape"]:
    """function(shared, own) for each member, along the first axis of the arrays in `own`."""
    first = jax.tree.map(lambda array: array[0], own)
    ensemble = Ensemble.of((function, shared, first), (function, shared, own))
    with jax.enable_x64(True):
        return _kernel(ensemble.layout)(ensemble, 1)["value"]
