"""A spec that names a fit, as the spec with that fit's groups, activities and phi written in."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jmix.design.schema import RangeSpec
from jmix.errors import InputError
from jmix.spec.schema import Spec
from jmix.tables import labels
from jmix.tables.values import Reader


def with_fit(spec: Spec, reader: Reader) -> Spec:
    """Fill in what `fit` in [mixing] provides. Whatever the spec gives itself is kept."""
    drawn = {key: own.draws for key, own in spec.vary.items() if own.draws}
    if not (isinstance(spec.mixing, Mapping) and "fit" in spec.mixing):
        if drawn:
            raise InputError(
                'draws: they come from a fit. Name its folder in [mixing], as in fit = "my_fit".'
            )
        return spec
    from jmix.fit.folder import load_fit
    from jmix.fit.result import Fit

    if (
        spec.mixing.keys() != {"fit"}
        or drawn.keys() - {"affinity"}
        or not isinstance(spec.model, Mapping)
    ):
        raise InputError(
            "fit: it stands alone in [mixing], beside a [model] table, and has draws only of the "
            "affinity."
        )
    fit = spec.mixing["fit"]
    fit = fit if isinstance(fit, Fit) else load_fit(reader.path(str(fit)))
    survey, model, orders = fit.surveys[0], dict(spec.model), []
    sides = zip(
        ("male_", "female_") if survey.two_sex else ("",),
        (survey.rows, survey.columns),
        (survey.population, survey.female_population),
        fit.activities(),
        strict=False,
    )
    if survey.two_sex != any(word in str(model.get("kind")) for word in ("two_sex", "pairs")):
        raise InputError(
            f"fit: it is for {'two sexes' if survey.two_sex else 'one sex'}, and this model is "
            "not. Choose another kind."
        )
    for sex, names, population, activity in sides:
        wanted = [str(name) for name in model.setdefault(f"{sex}groups", list(names))]
        orders.append(labels.match(names, wanted, "fit", "the model's groups"))
        for key, values in ((f"{sex}population", population), (f"{sex}activity", activity)):
            if values is not None:
                model.setdefault(key, values[orders[-1]])

    def ordered(matrices: Any) -> Any:
        return np.asarray(matrices)[..., orders[0], :][..., orders[-1]]

    mixing = {"kind": "general", "affinity": ordered(fit.affinity)}
    if "links" in fit.arrays:
        mixing |= {"kind": "connected", "links": ordered(fit.arrays["links"])}
    vary = spec.vary | {
        key: RangeSpec(values=ordered(fit.draws(kind))) for key, kind in drawn.items()
    }
    return spec.model_copy(update={"model": model, "mixing": mixing, "vary": vary})
