"""The names by which a spec chooses a model, a mixing or a distribution, and back."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np

from jmix.mixing import (
    composite,
    connected,
    continuous,
    families,
    observed,
    processes,
    traits,
    two_sex,
)
from jmix.mixing.base import Mixing
from jmix.mixing.two_sex import SameGroups
from jmix.models import demography, individuals, mating
from jmix.models.base import Model
from jmix.models.epidemic import latent, one_sex, pairs
from jmix.models.epidemic import two_sex as two_sex_models
from jmix.models.interventions import Intervention

MODELS: dict[str, type[Model]] = {
    "sis": one_sex.SIS,
    "sir": one_sex.SIR,
    "seir": latent.SEIR,
    "two_sex_sis": two_sex_models.TwoSexSIS,
    "two_sex_sir": two_sex_models.TwoSexSIR,
    "pairs": pairs.Pairs,
    "marriage": demography.Marriage,
    "age_pairs": demography.AgePairs,
    "mating": mating.Mating,
    "individuals": individuals.Individuals,
    "two_sex_individuals": individuals.TwoSexIndividuals,
}

# Of two names for one class, the later is the one that results record.
MIXINGS: dict[str, type[Mixing]] = {
    "general": families.General,
    "observed": observed.Observed,
    "proportionate": families.Proportionate,
    "preferred": families.Preferred,
    "two_level": families.TwoLevel,
    "seasonal": families.Seasonal,
    "most_disassortative": families.MostDisassortative,
    "dominance": families.Dominance,
    "like_with_like": traits.LikeWithLike,
    "neighbourhood": traits.Neighbourhood,
    "gaussian_ridge": traits.GaussianRidge,
    "ratio_ridges": traits.RatioRidges,
    "stanley": processes.Stanley,
    "two_phase": processes.Selective,
    "selective": processes.Selective,
    "structured": composite.Structured,
    "blend": composite.Blend,
    "connected": connected.Connected,
    "rescaled": connected.Rescaled,
}

# A one-sex family that is not here lends two sexes its affinity, through `SameGroups`.
TWO_SEX_MIXINGS: dict[str, type[two_sex.TwoSexMixing]] = {
    "general": two_sex.TwoSexGeneral,
    "observed": observed.TwoSexObserved,
    "proportionate": two_sex.Ross,
    "ross": two_sex.Ross,
    "rescaled": two_sex.TwoSexRescaled,
    "biased": two_sex.Biased,
    "semi_separable": two_sex.SemiSeparable,
    "blend": two_sex.TwoSexBlend,
}

DISTRIBUTIONS: dict[str, type[continuous.Distribution]] = {
    "exponential": continuous.Exponential,
    "lognormal": continuous.Lognormal,
    "bounded": continuous.Bounded,
}

# Stands for an object that only the program that made it can rebuild.
OPAQUE = "<Python object "
_KINDS = {
    kind: name
    for known in (MODELS, MIXINGS, TWO_SEX_MIXINGS, DISTRIBUTIONS)
    for name, kind in known.items()
}


def describe(part: object) -> Any:
    """A model or one of its parts as the table that would build it, values and all."""
    match part:
        case SameGroups():
            return describe(part.mixing)
        case tuple() | list():
            return [describe(item) for item in part]
        case dict():
            return {key: describe(value) for key, value in part.items()}
        case jax.Array() | np.ndarray() | np.generic():
            return np.asarray(part).tolist()
        case None | str() | int() | float():
            return part
    opaque = f"{OPAQUE}{getattr(part, '__qualname__', type(part).__qualname__)}>"
    if not isinstance(part, eqx.Module):
        return opaque
    values = {field.name: describe(getattr(part, field.name)) for field in dataclasses.fields(part)}
    table = {key: value for key, value in values.items() if value not in (None, [], {})}
    if isinstance(part, Intervention):
        return table
    return {"kind": _KINDS.get(type(part), opaque)} | table


def rebuild(table: Mapping[str, Any], *, two_sex: bool) -> Any:
    """The mixing that `describe` gave this table for."""
    values = dict(table)
    name = values.pop("kind")
    if "parts" in values:
        values["parts"] = [rebuild(part, two_sex=two_sex) for part in values["parts"]]
    if not two_sex:
        return MIXINGS[name](**values)
    return (
        TWO_SEX_MIXINGS[name](**values)
        if name in TWO_SEX_MIXINGS
        else SameGroups(MIXINGS[name](**values))
    )
