"""Fitting a model's parameters to the course of an epidemic."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jmix.analysis.simulate import check_model, simulate
from jmix.errors import InputError, warn
from jmix.fit.likelihood import Observed, Tables, poisson_deviance
from jmix.fit.optimise import Free, minimise
from jmix.fit.setup import curvature_scale
from jmix.fit.spaces import Space
from jmix.fit.survey import Survey
from jmix.models.epidemic.base import Epidemic
from jmix.models.epidemic.mixed import Mixed
from jmix.parameters import lookup

Series = Float[ArrayLike, "time *group"]

# Without numbers tested, prevalences are weighed as if from so many. It changes no estimate.
_NOMINAL_TESTED = 1000.0


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class DynamicsFit:
    """What `fit_dynamics` gives. Printing it gives a summary.

    `model` is the model with its fitted values, and `parameters` holds those values by name.
    `fitted` has the model's prevalence and incidence, to set beside the data.

    >>> import jmix
    >>> one = {"population": [1000], "activity": [1], "mixing": jmix.Proportionate()}
    >>> model = jmix.SIS(**one, transmission=0.5, recovery=0.25)
    >>> DynamicsFit(model, {"transmission": model.transmission}, 3.2, True, 0, {})
    Deviance 3.2000; converged.
    transmission = 0.5
    """

    # The model with its fitted values, which `parameters` holds by name.
    model: Epidemic
    parameters: dict[str, np.ndarray]
    deviance: float
    converged: bool
    # The directions of the free parameters that change no prediction.
    free_directions: int
    # The fitted `prevalence` and `incidence`, shaped as they were given.
    fitted: dict[str, np.ndarray]

    def __repr__(self) -> str:
        verdict, count = "converged" if self.converged else "NOT converged", self.free_directions
        lines = [f"Deviance {self.deviance:,.4f}; {verdict}."]
        if count:
            lines.append(f"The data leave {count} of the parameters' directions undetermined.")
        lines += [f"{name} = {np.round(own, 5).tolist()}" for name, own in self.parameters.items()]
        return "\n".join(lines)


def fit_dynamics(
    model: Epidemic,
    free: Sequence[str],
    times: Sequence[float],
    *,
    prevalence: Series | None = None,
    tested: Series | float | None = None,
    incidence: Series | None = None,
    survey: Survey | None = None,
    limits: tuple[float, float] | None = None,
) -> DynamicsFit:
    """Fit parameters, phi among them, by gradient through the solver.

    Each series has a row for each time, and may have a column for each group. NaN is missing.

    Args:
        model: its values are where the fit starts.
        free: the names of the parameters to fit.
        times: of the observations, rising from 0 or later.
        prevalence: the infected fraction. Its likelihood is binomial.
        tested: the numbers tested, which weigh `prevalence` against any other data.
        incidence: the new infections since the time before, or since 0. It is Poisson.
        survey: a contact table that the same mixing must fit, with its groups in the model's order.
        limits: (low, high), to confine phi.

    Prevalence in an SIS model of one group follows a logistic curve, which gives transmission back:

    >>> import jmix
    >>> one = {"population": [1000], "activity": [1], "mixing": jmix.Proportionate()}
    >>> model = jmix.SIS(**one, transmission=0.4, recovery=0.25, initial_prevalence=0.1)
    >>> times = np.array([2.0, 5.0, 10.0])
    >>> seen = 0.5 / (1 + 4 * np.exp(-0.25 * times))
    >>> fit = fit_dynamics(model, ["transmission"], times, prevalence=seen)
    >>> print(fit.parameters["transmission"].round(4))
    0.5
    """
    groups = check_model(model).get("group", 0)
    if not isinstance(model, Epidemic) or (prevalence is None and incidence is None):
        raise InputError("prevalence, incidence: give an epidemic model, and one or both of these.")
    if tested is None and prevalence is not None and (survey or incidence is not None):
        raise InputError(
            "tested: it is needed to weigh prevalence against the other data. Give the numbers "
            "tested."
        )
    series = {
        name: _series(name, given, len(times), groups)
        for name, given in (("prevalence", prevalence), ("incidence", incidence))
        if given is not None
    }
    weight = np.asarray(_NOMINAL_TESTED if tested is None else tested, float)
    if "prevalence" in series:
        weight = weight[:, None] if weight.ndim == 1 and series["prevalence"].ndim == 2 else weight
        if (
            weight.shape not in ((), series["prevalence"].shape, (len(times), 1))
            or (weight < 0).any()
        ):
            raise InputError(
                "tested: give one number of 0 or more, or one for each time, or one for each "
                "prevalence."
            )
    observed = Observed.of([survey], poisson=False) if survey else None
    if survey and (
        not isinstance(model, Mixed)
        or survey.two_sex != model.two_sex
        or len(survey.rows) + len(survey.female_groups or ()) != groups
    ):
        raise InputError(
            f"{survey.name}: its groups are not the model's. Use the same ones in both."
        )
    space = Space.of(model, [free] if isinstance(free, str) else free, limits)

    outputs = {"prevalence": "group_prevalence", "incidence": "infections"}
    if "prevalence" in series and series["prevalence"].ndim == 1:
        outputs["prevalence"] = "prevalence"
    names = [outputs[name] for name in series]
    solve = functools.partial(simulate, times=times, rtol=1e-10, atol=1e-10, max_steps=2**13)

    def predict(values: Free, derivatives: str) -> tuple[dict[str, Array], Tables]:
        own = space.at(values)
        found = solve(own, times[-1], outputs=names, derivatives=derivatives)
        fitted = {name: found[outputs[name]] for name in series}
        if "incidence" in series:
            new = jnp.diff(fitted["incidence"], axis=0, prepend=0)
            fitted["incidence"] = new if series["incidence"].ndim == 2 else new.sum(axis=1)
        if observed is None:
            return fitted, jnp.zeros((0, 0, 0))
        return fitted, observed.matrices(own.at(0.0).placed_mixing())

    def cells(series: Mapping) -> list[Array]:
        """Counts. A binomial deviance is the Poisson one of the positives and the negatives."""
        counts = [series["incidence"]] if "incidence" in series else []
        if "prevalence" in series:
            counts += [weight * series["prevalence"], weight * (1 - series["prevalence"])]
        return counts

    def deviance(values: Free) -> Array:
        fitted, matrices = predict(values, "reverse")
        pairs = zip(cells(series), cells(fitted), strict=True)
        total = sum(jnp.sum(poisson_deviance(n, m + 1e-12)) for n, m in pairs)
        return total + (observed.deviance(matrices) if observed else jnp.zeros(()))

    def roots(values: Free) -> Array:
        fitted, matrices = predict(values, "forward")
        pairs = list(zip(cells(series), cells(fitted), strict=True))
        if observed:
            pairs.append((observed.counts, observed.expected(matrices)))
        return jnp.concatenate([jnp.where(n >= 0, jnp.sqrt(m + 1e-3), 0).ravel() for n, m in pairs])

    with jax.enable_x64(True):
        start, slopes = space.start(), jax.jit(jax.jacfwd(roots))
        search = jax.jit(
            lambda start, scale: minimise(
                lambda x: deviance(start + scale * x), 0 * start, memory=20, most_steps=2000
            )
        )
        # The second search is scaled at the answer, where the test of convergence means most.
        for _ in range(2):
            scale = curvature_scale(slopes(start))
            found = search(start, scale)
            if not np.isfinite(found.loss):
                raise InputError(
                    "model: with its starting values it fails, or rules out the observations. "
                    "Start it elsewhere."
                )
            start = start + scale * np.asarray(found.free)
        sizes = np.linalg.svd(np.asarray(slopes(start)) * scale, compute_uv=False)
        own, (fitted, _) = jax.tree.map(
            np.asarray, eqx.filter_jit(lambda x: (space.at(x), predict(x, "forward")))(start)
        )
    if not found.converged:
        warn(
            "The fit has not converged, so a better one may exist. Try other starting values, or "
            "fewer free parameters."
        )
    parameters = {each.name: lookup(own, each.path) for each in space.numbers.parameters}
    undetermined = len(start) - int((sizes > 1e-6 * sizes.max()).sum())
    return DynamicsFit(
        own, parameters, float(found.loss), bool(found.converged), undetermined, fitted
    )


def _series(name: str, given: Series, times: int, groups: int) -> Float[np.ndarray, "time *group"]:
    values = np.asarray(given, float)
    if values.shape not in ((times,), (times, groups)):
        raise InputError(
            f"{name}: got shape {values.shape}. Give ({times},) for everyone, or ({times}, "
            f"{groups}) by group."
        )
    highest, wanted = (1, "fractions from 0 to 1") if name == "prevalence" else (np.inf, "counts")
    if np.any((values < 0) | (values > highest) | np.isinf(values)):
        raise InputError(f"{name}: a value is out of range. Give {wanted}, or NaN.")
    return values
