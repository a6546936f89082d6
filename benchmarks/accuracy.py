"""Equal error: exact answers from SciPy, and the loosest tolerance that comes close to them."""

import dataclasses
import functools
import hashlib
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy.integrate import odeint

from benchmarks.peers import with_scipy
from benchmarks.studies import Defaults, Gradients
from benchmarks.workload import Answers, Members, Sweep

MOST_ERROR = 1e-5
CHECKED = 256
# Four to a decade, from 1e-3 to 1e-10.
TOLERANCES = tuple(float(f"{10 ** (-rung / 4):.2g}") for rung in range(12, 41))
# So many of the next tighter tolerances must pass too, so that a lucky one does not count.
ALSO_TIGHTER = 2
KEPT = Path(__file__).parents[1] / "results" / "exact"


def error_of(answers: Answers, exact: Answers) -> float:
    """The largest error, relative to 1 + |y|. A failed member makes it infinite."""
    error = np.max(np.abs(answers[: len(exact)] - exact) / (1 + np.abs(exact)))
    return float(np.nan_to_num(error, nan=np.inf))


def loosest(error_at: Callable[[float], float]) -> float:
    """The loosest tolerance that is accurate enough, by bisection; the tightest if none is."""

    @functools.cache
    def passes(rung: int) -> bool:
        return error_at(TOLERANCES[rung]) <= MOST_ERROR

    fails, last = -1, len(TOLERANCES) - 1
    while fails < last:
        holds = last
        while holds - fails > 1:
            middle = (fails + holds) // 2
            fails, holds = (fails, middle) if passes(middle) else (middle, holds)
        tighter = range(holds + 1, min(holds + ALSO_TIGHTER, last) + 1)
        if (fails := next((rung for rung in tighter if not passes(rung)), None)) is None:
            return TOLERANCES[holds]
    return TOLERANCES[last]


@functools.cache
def checked(workload: Sweep) -> tuple[Members, Answers]:
    """The design's first members, and their answers at 1e-12, which are kept on disk."""
    members = workload.sample(CHECKED)
    digest = hashlib.sha256(repr(workload).encode() + workload.start.tobytes())
    for name in ("accuracy", "workload", "studies", "peers.with_scipy", "peers.pairs_with_numba"):
        digest.update(Path(__file__).parent.joinpath(f"{name.replace('.', '/')}.py").read_bytes())
    for values in members.values():
        digest.update(values.tobytes())
    if not (path := KEPT / f"{digest.hexdigest()[:16]}.npy").exists():
        if isinstance(workload, Gradients):
            one = _exact_gradient(workload)
        elif isinstance(workload, Defaults):
            one = functools.partial(_exact_peak, workload)
        else:
            one = functools.partial(with_scipy.solve_one, workload, 1e-12)
        states = np.array([one(member) for member in with_scipy.one_by_one(members)])
        KEPT.mkdir(parents=True, exist_ok=True)
        np.save(path, workload.of_states(states))
    return members, np.load(path)


def _exact_peak(workload: Defaults, member: Members) -> np.ndarray:
    """The final state, and the peak and its time from a parabola through a fine grid."""
    fine = dataclasses.replace(workload, saves=50_001)
    states = with_scipy.solve_one(fine, 1e-12, member)
    curve = workload.prevalence(states[:, None])
    peak = curve[at := curve.argmax()]
    if 0 < at < len(curve) - 1:
        before, after = curve[at - 1], curve[at + 1]
        peak += (after - before) ** 2 / (8 * ((peak - before) + (peak - after)))
    return np.r_[states[-1], peak, fine.times[at]][None]


def _exact_gradient(workload: Gradients) -> Callable[[Members], np.ndarray]:
    """Solves the sensitivity equations, with a row of tangents for each free number."""
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    zero = {"affinity": np.zeros((workload.groups,) * 2), "transmission": 0.0, "recovery": 0.0}
    steps = [zero | {name: unit} for name, unit in workload.moves]
    stacked = {name: np.array([step[name] for step in steps]) for name in zero}

    def slope(state: jax.Array, member: Members) -> jax.Array:
        return workload.field(jnp, **member)(state)

    @jax.jit
    def joint(flat: jax.Array, member: Members) -> jax.Array:
        rows = flat.reshape(len(steps) + 1, -1)
        change, linear = jax.linearize(slope, rows[0], member)
        return jnp.concatenate([change, jax.vmap(linear)(rows[1:], stacked).ravel()])

    def one(member: Members) -> np.ndarray:
        own = jax.device_put(member)
        start = np.pad(workload.start, (0, len(steps) * len(workload.start)))
        options = {"rtol": 1e-12, "atol": 1e-10, "mxstep": 10**5}
        end = odeint(lambda y, _: np.asarray(joint(y, own)), start, [0, workload.until], **options)
        rows = end[-1].reshape(len(steps) + 1, -1)
        return rows[1:] @ np.asarray(jax.grad(workload.prevalence)(rows[:1]))[0]

    return one
