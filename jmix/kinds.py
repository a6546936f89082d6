"""The names by which a spec chooses a model, a mixing or a distribution."""

from typing import Any

from jmix.mixing import composite, connected, continuous, families, processes, traits, two_sex
from jmix.models import demography, individuals, mating, one_sex, pairs
from jmix.models import two_sex as two_sex_models

MODELS: dict[str, Any] = {
    "sis": one_sex.SIS,
    "sir": one_sex.SIR,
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
MIXINGS: dict[str, Any] = {
    "general": families.General,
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
TWO_SEX_MIXINGS: dict[str, Any] = {
    "general": two_sex.TwoSexGeneral,
    "proportionate": two_sex.Ross,
    "ross": two_sex.Ross,
    "biased": two_sex.Biased,
    "semi_separable": two_sex.SemiSeparable,
    "blend": two_sex.TwoSexBlend,
}

DISTRIBUTIONS: dict[str, Any] = {
    "exponential": continuous.Exponential,
    "lognormal": continuous.Lognormal,
    "bounded": continuous.Bounded,
}
