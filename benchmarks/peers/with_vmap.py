"""Plain jit(vmap(diffeqsolve)) over all members."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.workload import UNTIL, Members, States, Workload


def member_solver(workload: Workload, tolerance: float) -> Callable[..., jax.Array]:
    jax.config.update("jax_enable_x64", True)

    def solve(*parameters: Any) -> Any:
        return diffrax.diffeqsolve(
            diffrax.ODETerm(lambda time, state, own: workload.slope(jnp, state, *own)),
            diffrax.Tsit5(),
            0.0,
            UNTIL,
            None,
            jnp.asarray(workload.start),
            parameters,
            saveat=diffrax.SaveAt(ts=workload.times) if workload.saves else diffrax.SaveAt(t1=True),
            stepsize_controller=diffrax.PIDController(rtol=tolerance, atol=tolerance),
        ).ys

    return solve


def build(workload: Workload, tolerance: float) -> Callable[[Members], States]:
    solve = jax.jit(jax.vmap(member_solver(workload, tolerance)))
    return lambda members: np.asarray(solve(*members.values()))
