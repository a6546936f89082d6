"""Setting up a search: what is free, where it starts, and how its steps are scaled."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jmix.errors import InputError, suggest
from jmix.fit.likelihood import Observed, Search
from jmix.fit.optimise import MOST_STEPS
from jmix.fit.spaces import Projective, Space, TwoSexProjective, general_mixing
from jmix.fit.survey import Survey, Table, divide
from jmix.mixing.base import Mixing
from jmix.mixing.connected import Rescaled
from jmix.mixing.families import Preferred, Proportionate, TwoLevel
from jmix.mixing.representation import AffinityMixing
from jmix.mixing.traits import LikeWithLike
from jmix.mixing.two_sex import Ross, SameGroups, TwoSexMixing, TwoSexRescaled
from jmix.parameters import FreeNumbers, check_parameters, declared, lookup, replace
from jmix.tables import labels

_RANDOM_STARTS = 4


def _positions(survey: Survey) -> Float[np.ndarray, "group"]:
    """The middle of each age band, or else the groups' order."""
    bands = [labels.band(label) for label in survey.rows]
    lows = np.array([band[0] for band in bands if band])
    if len(lows) < max(len(bands), 2):
        return np.arange(len(bands), dtype=float)
    ends = np.sort(lows)
    widths = np.append(np.diff(ends), ends[-1] - ends[-2])
    return lows + widths[np.searchsorted(ends, lows)] / 2


def _like_with_like(kernel: str) -> Callable[[Survey], Any]:
    def make(survey: Survey) -> LikeWithLike:
        position = _positions(survey)
        return LikeWithLike(np.ptp(position) / 8 or 1, 0.5, position=position, kernel=kernel)

    return make


FAMILIES: dict[str, Callable[[Survey], Any]] = {
    "proportionate": lambda survey: Ross() if survey.two_sex else Proportionate(),
    "preferred": lambda survey: Preferred(0.01),
    "preferred_by_group": lambda survey: Preferred(np.full(len(survey.rows), 0.01)),
    "two_level": lambda survey: TwoLevel(0.5, 0.0),
    "like_with_like": _like_with_like("exponential"),
    "like_with_like_gaussian": _like_with_like("gaussian"),
}
NAMES = ("free", "rescaled", *FAMILIES)


@dataclasses.dataclass(frozen=True)
class Plan:
    """A search with its starting points."""

    search: Search
    starts: Float[np.ndarray, "start free"]
    # Whether phi is free, and whether the search then varies phi itself and not a preference.
    is_free: bool
    direct: bool
    # How many of a family's numbers the data can tell apart. None where each pair has its own.
    parameters: int | None


def plan(
    family: Any,
    surveys: Sequence[Survey],
    observed: Observed,
    links: Table | None,
    limits: tuple[float, float] | None,
    smoothness: float,
    seed: int,
) -> Plan:
    """The search for a family's name, or for a mixing whose values are where it starts."""
    if isinstance(family, str) and family not in NAMES:
        raise InputError(f"family: unknown choice {family!r}. {suggest(family, NAMES)}")
    is_free, has_pattern = family == "free", type(family) in (Rescaled, TwoSexRescaled)
    by_pair = is_free or has_pattern or family == "rescaled"
    if (limits and not is_free) or (links is not None and not by_pair):
        raise InputError(
            "family: limits and links go with a free phi. Leave them out, or the family."
        )
    two_sex, random = surveys[0].two_sex, np.random.default_rng(seed)
    direct = is_free and (limits is not None or len(surveys) > 1)
    seen, chance = _pooled(observed, two_sex)
    pattern = np.where(
        chance > 0,
        divide(np.maximum(seen, 0.1 * chance * (seen == 0) / np.maximum(chance, 1)), chance),
        1,
    )
    chance = np.maximum(chance, np.median(chance[chance > 0]) * 1e-3)

    scale = None
    # Drawing phi toward proportionate mixing makes it valid, however the shares differ.
    shrunk = [1 + shrink * (pattern - 1) for shrink in (1, 0.9, 0.6, 0)]
    if limits:
        space = Space.of(general_mixing(pattern, links, two_sex=two_sex), ["affinity"], limits)
        (variable,) = space.variables
        starts = [variable.free(each - 1) for each in shrunk]
        starts += list(random.uniform(0, np.pi / 2, (_RANDOM_STARTS, len(starts[0]))))
        scale = variable.pick(np.sqrt((pattern + 0.1) / chance)) / (limits[1] - limits[0])
    elif direct:
        ones = [np.ones(size) for size in pattern.shape]
        template = (
            TwoSexProjective(pattern, ones[0], ones[1], 1.0)
            if two_sex
            else Projective(pattern, ones[0], 1.0, links)
        )
        space = Space.of(template, [found.name for found in declared(template)])
        base, rest = space.variables[0], np.concatenate(ones[: 1 + two_sex])
        starts = [
            np.r_[base.free(each), rest, t] for each, t in zip(shrunk, (1, -1, 1, 1), strict=True)
        ]
        # u, v and t act only through the differences between the surveys' shares, which are small.
        totals = np.r_[chance.sum(axis=1), chance.sum(axis=0)][: len(rest)]
        scale = np.r_[base.pick(np.sqrt((pattern + 0.1) / chance)), 5 / np.sqrt(totals), 0.3]
    elif by_pair:
        space = Space.of(
            TwoSexRescaled(pattern) if two_sex else Rescaled(pattern),
            ["pattern" if two_sex else "preference"],
        )
        (variable,) = space.variables
        starts = [space.start()]
        if has_pattern:
            starts.append(variable.free(lookup(_checked(family, observed, two_sex), variable.path)))
        starts = [each * (1 if links is None else variable.pick(links)) for each in starts]
        scale = variable.pick((1 if links is None else links) / np.sqrt(8 * chance))
    else:
        mixing = _checked(
            FAMILIES[family](surveys[0]) if isinstance(family, str) else family, observed, two_sex
        )
        space = Space.of(
            mixing,
            [each.name for each in FreeNumbers.of(mixing).parameters],
        )
        starts = [
            space.start(),
            *(space.start() + 0.3 * random.normal(size=(_RANDOM_STARTS - 1, len(space.start())))),
        ]

    extra = observed.row_supply.size * observed.poisson
    points = np.pad(np.array(starts), ((0, 0), (0, extra)))
    quick = is_free and not direct and not smoothness
    search = Search(
        space,
        observed,
        smoothness or None,
        points[0],
        np.ones(points.shape[1]),
        1000 if quick else MOST_STEPS,
    )
    parameters = None
    if scale is None:
        parameters, scale = 0, search.scale
        if points.size:
            slopes = jax.jit(jax.jacfwd(lambda free: _root_expected(search, free)))
            scale = curvature_scale(slopes(points[0]))
            # A start may be a special point, where some number has no effect.
            parameters = max(_rank(slopes(point)[:, : len(starts[0])]) for point in points)
    elif extra:
        scale = np.append(
            scale, 1 / np.sqrt(2 * np.maximum(observed.exposure * observed.row_supply, 1).ravel())
        )
    return Plan(replace(search, {("scale",): scale}), points, is_free, direct, parameters)


def curvature_scale(slopes: Float[Array, "cell free"]) -> Float[np.ndarray, "free"]:
    """Steps that change a deviance by about 1, from the slopes of the root expected counts."""
    return 1 / np.sqrt(8 * np.sum(np.nan_to_num(np.asarray(slopes)) ** 2, axis=0) + 1)


def _rank(slopes: Float[Array, "cell free"]) -> int:
    finite = np.nan_to_num(np.asarray(slopes), posinf=0, neginf=0)
    return int(np.linalg.matrix_rank(finite, rtol=1e-8)) if finite.size else 0


def _root_expected(search: Search, free: Any) -> Any:
    mixing, observed = search.unpack(free)
    return jnp.sqrt(observed.expected(observed.matrices(mixing)) + 1e-3).ravel()


def _pooled(observed: Observed, two_sex: bool) -> tuple[Table, Table]:
    """The counts for each pair of groups, and those that proportionate mixing would give."""
    known = np.asarray(observed.counts) >= 0
    share = (
        np.asarray(observed.column_supply / observed.column_supply.sum(axis=1, keepdims=True))[
            :, None, :
        ]
        * known
    )
    counts = np.nan_to_num(observed.counts)
    chance = (
        np.nan_to_num(divide(counts.sum(axis=2, keepdims=True), share.sum(axis=2, keepdims=True)))
        * share
    )
    seen, chance = counts.sum(axis=0), chance.sum(axis=0)
    return (seen, chance) if two_sex else (seen + seen.T, chance + chance.T)


def _checked(mixing: Any, observed: Observed, two_sex: bool) -> Any:
    if two_sex and isinstance(mixing, AffinityMixing):
        mixing = SameGroups(mixing)
    if not isinstance(mixing, TwoSexMixing if two_sex else Mixing):
        raise InputError(
            f"family: give a name, or a mixing for {'two sexes' if two_sex else 'one sex'}. "
            f"{suggest('', NAMES)}"
        )
    rows, columns = observed.row_supply[0], observed.column_supply[0]
    check_parameters(
        mixing, {"group": len(rows), "male_group": len(rows), "female_group": len(columns)}
    )
    shares = (rows / rows.sum(), columns / columns.sum()) if two_sex else (rows,)
    if not np.allclose(eqx.filter_jit(mixing.realised)(*shares, 0.0), 1):
        raise InputError(
            "family: this mixing adjusts activity, but a survey shows the activity realised. Fit "
            "a free phi."
        )
    return mixing
