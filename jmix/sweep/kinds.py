"""The names by which a spec chooses a model and a mixing."""

from typing import Any

from jmix.mixing import families
from jmix.models import one_sex

MODELS: dict[str, Any] = {"sis": one_sex.SIS, "sir": one_sex.SIR}

MIXINGS: dict[str, Any] = {
    "general": families.General,
    "proportionate": families.Proportionate,
    "preferred": families.Preferred,
    "two_level": families.TwoLevel,
    "like_with_like": families.LikeWithLike,
}
