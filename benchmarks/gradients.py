"""The gradient of final prevalence at N = 5, and the cost of a Sobol study."""

import functools
import tempfile
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jmix
from benchmarks.harness import Target, finish, header, in_turn, row
from benchmarks.peers import with_heyoka, with_numba, with_vmap
from benchmarks.workload import RANGES, Members, Workload
from jmix.spec.resolve import load_study

WORKLOAD, UPPER = Workload(5), np.triu_indices(5)


def prevalence(states: Any) -> Any:
    return states[..., -1, 5:].sum(axis=-1) / states[..., -1, :].sum(axis=-1)


def ours(backend: str) -> Callable[[Members], np.ndarray]:
    record = {"gradients": ["final_prevalence"], "with_respect_to": list(RANGES)}
    solve = load_study(WORKLOAD.spec(1, backend=backend) | {"record": record}).recorder

    def gradient(members: Members) -> np.ndarray:
        found = solve(members)
        phi, *rates = (found[f"d_final_prevalence_d_{name}"] for name in RANGES)
        return np.column_stack([phi[:, *UPPER], *rates])

    return gradient


def plain_diffrax() -> Callable[[Members], np.ndarray]:
    solve = with_vmap.member_solver(WORKLOAD, 1e-6)
    slopes = jax.jit(jax.vmap(jax.grad(lambda *own: prevalence(solve(*own)), (0, 1, 2))))

    def gradient(members: Members) -> np.ndarray:
        phi, *rates = slopes(*members.values())
        return np.column_stack([(phi + jnp.triu(phi.swapaxes(1, 2), 1))[:, *UPPER], *rates])

    return gradient


def differences(peer: Any, tolerance: float, step: float) -> Callable[[Members], np.ndarray]:
    solve, units = peer.build(WORKLOAD, tolerance), np.zeros((15, 5, 5))
    units[np.arange(15), *UPPER] = units[np.arange(15), *UPPER[::-1]] = 1
    moves = [*(("affinity", unit) for unit in units), ("transmission", 1), ("recovery", 1)]

    def gradient(members: Members) -> np.ndarray:
        def at(name: str, move: Any) -> np.ndarray:
            return prevalence(solve(members | {name: members[name] + move}))

        return np.column_stack(
            [(at(name, step * unit) - at(name, -step * unit)) / (2 * step) for name, unit in moves]
        )

    return gradient


def sobol_study() -> Target:
    spec = WORKLOAD.spec(10**6) | {"record": {"outputs": ["r0", "final_prevalence"]}}
    with tempfile.TemporaryDirectory() as folder:
        out = {"out": f"{folder}/r.zarr", "overwrite": True}
        rows = spec | {"design": {"members": 10**6 // 19}}
        sweep, study = in_turn(
            [
                lambda: jmix.summarise(jmix.run(spec, **out)),
                lambda: jmix.summarise(jmix.run_sensitivity(rows, by_entry=True, **out)),
            ],
            4,
        )
    header("A million solves", "Job", "Seconds")
    row("plain sweep", f"{sweep:.2f}")
    row("Sobol indices of 17 factors", f"{study:.2f}")
    return Target("Sobol study / plain sweep, time", study / sweep, at_most=1.5)


if __name__ == "__main__":
    checked = WORKLOAD.members(256)
    exact, rates = differences(with_heyoka, 1e-15, 1e-6)(checked), {}
    engines = {
        "jmix fused": (ours("fused"), 2**14),
        "jmix diffrax": (ours("diffrax"), 2**11),
        "jit(vmap(grad)) through diffrax": (plain_diffrax(), 2**10),
        "central differences, heyoka": (differences(with_heyoka, 3e-7, 1e-4), 2**12),
        "central differences, Numba": (differences(with_numba, 3e-6, 1e-4), 2**12),
    }
    header("Gradients in 17 numbers at N = 5", "Engine", "Members/s", "Largest absolute error")
    runs = [functools.partial(own, WORKLOAD.members(count)) for own, count in engines.values()]
    for (name, (gradient, count)), timing in zip(engines.items(), in_turn(runs, 4), strict=True):
        rates[name], error = count / timing, np.abs(gradient(checked) - exact).max()
        row(name, f"{rates[name]:,.0f}", f"{error:.1e}")
    fused, _, vmapped, *peers = rates.values()
    finish(
        [
            Target("fused / jit(vmap(grad))", fused / vmapped, 10),
            Target("fused / central differences", fused / max(peers), 1),
            sobol_study(),
        ]
    )
