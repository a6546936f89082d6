"""Pairs against Numba, a user's model against a built-in one, and individuals against NumPy."""

import functools
import runpy
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

import jmix
from benchmarks.harness import Target, finish, header, in_turn, row, seconds
from benchmarks.peers import individuals_with_numpy as plain
from benchmarks.peers import pairs_with_numba as peer
from benchmarks.solvers import MOST_ERROR, TOLERANCES
from benchmarks.workload import Workload
from jmix.models.base import State
from jmix.parameters import parameter
from jmix.spec.resolve import load_study


def recorder(
    model: Any, members: dict[str, Any], outputs: list[str], **solve: Any
) -> Callable[[Any], Any]:
    probe = {name: values[:1] for name, values in members.items()}
    return load_study(
        {"model": model, "design": {"file": probe}, "solve": solve, "record": {"outputs": outputs}}
    ).recorder


def pairs() -> Target:
    random, count = np.random.default_rng(0), 4096
    members = {
        "affinity": random.uniform(size=(count, 4, 4)),
        "female_choice": random.uniform(0.25, 0.75, count),
        "dissolution": random.uniform(2, 12, count),
    }
    model = jmix.Pairs(
        mixing=jmix.TwoSexGeneral(np.eye(4)),
        male_population=peer.PEOPLE,
        female_population=peer.PEOPLE,
        male_activity=peer.MEN,
        female_activity=peer.WOMEN,
        balancing="scaled",
        initial_prevalence=0.01,
        dissolution=6,
        female_to_male=peer.D_F,
        male_to_female=peer.D_M,
        male_recovery=peer.G_M,
        female_recovery=peer.G_F,
        pair_recovery=peer.G_FM,
        male_removal=peer.MU,
        female_removal=peer.MU,
    )

    def numba(tolerance: float) -> Callable[[Any], Any]:
        return lambda own: peer.infected(
            peer.solve(
                own["affinity"],
                np.c_[own["female_choice"], own["dissolution"]],
                np.array([50.0]),
                tolerance,
            )[:, 0]
        )

    def fused(tolerance: float) -> Callable[[Any], Any]:
        solve = recorder(
            model,
            members,
            ["final_infected"],
            until=50,
            rtol=tolerance,
            atol=tolerance,
            backend="fused",
        )
        return lambda own: solve(own)["final_infected"]

    checked = {name: values[:256] for name, values in members.items()}
    exact, runs, accuracy = numba(1e-12)(checked), {}, {}
    header("The 4 x 4 pair model", "Engine", "Members/s", "Tolerance", "Error")
    for name, build in {"jmix fused": fused, "Numba": numba}.items():
        for tolerance in TOLERANCES:
            solve = build(tolerance)
            if (error := np.max(np.abs(solve(checked) - exact) / (1 + exact))) <= MOST_ERROR:
                break
        runs[name], accuracy[name] = functools.partial(solve, members), (tolerance, error)
    rates = []
    for name, timing in zip(runs, in_turn(list(runs.values())), strict=True):
        tolerance, error = accuracy[name]
        rates.append(count / timing * (error <= MOST_ERROR))
        row(name, f"{rates[-1]:,.0f}", f"{tolerance:g}", f"{error:.1e}")
    return Target("pair model: fused / Numba", rates[0] / rates[1], 2)


class BuiltInSEIR(jmix.SIR):
    """SEIR as jmix would have it: on the classes and the force of infection of its own SIR."""

    incubation: Any = parameter(low=0, kw_only=True)

    def initial_state(self) -> State:
        state = super().initial_state()
        return state | {"exposed": state["infected"], "infected": jnp.zeros_like(state["infected"])}

    def people(self, state: State) -> Any:
        return super().people(state) + state["exposed"]

    def vector_field(self, time: Any, state: State) -> State:
        new, onsets, cures = (
            self.incidence(time, state),
            self.incubation * state["exposed"],
            self.recovery * state["infected"],
        )
        return {
            "susceptible": -new,
            "exposed": new - onsets,
            "infected": onsets - cures,
            "recovered": cures,
        }


def own_model() -> Target:
    workload = Workload(5)
    members = workload.members(2**18)
    rates = {
        "mixing": jmix.General(np.eye(5)),
        "population": workload.population,
        "activity": workload.activity,
    }
    rates |= {"transmission": 0.3, "recovery": 1, "incubation": 2, "initial_prevalence": 0.01}
    users = runpy.run_path(str(Path(__file__).parents[1] / "sweeps/seir.py"))["SEIR"]
    models = {"the user's": users(**rates), "built in": BuiltInSEIR(**rates, recovered_mix=True)}
    solvers = [
        recorder(model, members, ["final_recovered"], until=50, atol=1e-6)
        for model in models.values()
    ]
    np.testing.assert_allclose(
        *(solve(members)["final_recovered"] for solve in solvers), rtol=1e-5, atol=1e-5
    )
    timings = in_turn([functools.partial(solve, members) for solve in solvers])
    header("SEIR at N = 5", "Model", "Members/s")
    for name, timing in zip(models, timings, strict=True):
        row(name, f"{2**18 / timing:,.0f}")
    return Target("SEIR: the user's / built in (5% is noise)", timings[1] / timings[0], 0.95)


def individuals() -> Target:
    model = jmix.Individuals(
        population=plain.POPULATION,
        seeking=plain.SEEKING,
        dissolution=plain.DISSOLUTION,
        tolerance=plain.TOLERANCE,
    )
    members, found = {"seed": np.arange(100.0)}, {}
    solve = recorder(model, members, ["final_correlation", "final_partnerships"], until=plain.STEPS)
    engines = {
        "jmix": lambda: solve(members)["final_correlation"],
        "NumPy, one core": lambda: [plain.replicate(seed) for seed in range(100)],
    }
    header(
        "100 replicates of 1,000 individuals over 1,000 steps",
        "Engine",
        "Seconds",
        "Mean correlation",
    )
    for name, run in engines.items():
        correlations, found[name] = run(), seconds(run, 2)
        row(
            name,
            f"{found[name]:.2f}",
            f"{np.mean(correlations):.3f} +- {np.std(correlations) / 10:.3f}",
        )
    return Target("individuals: jmix / NumPy", found["NumPy, one core"] / found["jmix"], 1)


if __name__ == "__main__":
    finish([pairs(), own_model(), individuals()])
