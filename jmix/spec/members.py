"""From a spec to its model and its design."""

from typing import NamedTuple

import numpy as np

from jmix.analysis.ensemble import Inputs
from jmix.analysis.simulate import check_model
from jmix.design import designs
from jmix.design.factors import make_factors, middle
from jmix.design.names import Names
from jmix.design.schema import base_name
from jmix.design.sensitivity import sensitivity_design
from jmix.errors import InputError
from jmix.models.base import Labels, Model
from jmix.parameters import declared, find, replace
from jmix.spec.build import Builder
from jmix.spec.draws import check_draws, drawing
from jmix.spec.landmarks import Given
from jmix.spec.schema import Spec
from jmix.tables.layout import MOST_GROUPS
from jmix.tables.values import Reader


class Members(NamedTuple):
    """In the model, a parameter that is varied and has no value of its own is None."""

    model: Model
    design: designs.Design
    given: Given | None = None


def members(spec: Spec, reader: Reader) -> Members:
    from_file = spec.design.kind == "file" or spec.design.file is not None
    if from_file and (
        spec.vary or spec.design.file is None or spec.design.kind not in (None, "file")
    ):
        raise InputError(
            'design: kind = "file" takes a file, and no [vary]. To cross a stack with other '
            'ranges, write affinity = { values = "stack.npy" } in [vary].'
        )
    if spec.sensitivity and not spec.vary:
        raise InputError("vary: sensitivity needs factors. Give their ranges in [vary].")
    for key, own in spec.vary.items():
        check_draws(key, own)
    stacks = designs.read_members(spec.design.file, reader) if from_file else {}
    builder = Builder(reader, [base_name(key) for key in spec.vary or stacks])
    names = names_of(builder.model(spec.model, spec.mixing, spec.interventions), reader.labels)
    if not spec.vary:
        return Members(names.model, designs.listed(stacks, names))
    fixed = {key: own for key, own in spec.vary.items() if own.draws is None}
    made, given = {}, None
    if len(fixed) < len(spec.vary):
        for key in (key for key in fixed if names.find(key).path[0] == "mixing"):
            raise InputError(f"{key}: the whole mixing is drawn, so it cannot vary too. Delete it.")
        typical = middle(make_factors(fixed, names, reader, {}))
        drawn = drawing(spec.vary["affinity"], with_first(names.model, typical), reader.labels)
        names = names_of(replace(names.model, {("mixing",): drawn.mixing}), reader.labels)
        made = {"affinity": drawn.draws}
        given = Given(drawn.name, typical | {"affinity": np.asarray(drawn.mixing.affinity)[None]})
    factors = make_factors(spec.vary, names, reader, made)
    if spec.sensitivity:
        design = sensitivity_design(factors, spec.design, spec.sensitivity, names)
        return Members(names.model, design, given)
    return Members(names.model, designs.sampled(factors, spec.design), given)


def with_first(model: Model, inputs: Inputs) -> Model:
    """The model of the first of these members."""
    return replace(model, {find(model, name).path: values[0] for name, values in inputs.items()})


def names_of(model: Model, labels: Labels) -> Names:
    """A model's names, once its shapes and values are checked against the groups."""
    sizes = model.sizes()
    axes = {dim for found in declared(model) for dims in found.rule.shapes for dim in dims}
    for axis, names in labels.items():
        if axis not in axes | sizes.keys():
            raise InputError(f"{axis}s: this model has no such groups. Delete the key.")
        if sizes.setdefault(axis, len(names)) != len(names):
            raise InputError(
                f"{axis}s: {len(names)} names for {sizes[axis]} populations. Give one name for "
                "each."
            )
    if (most := max(sizes.values(), default=0)) > MOST_GROUPS:
        raise InputError(
            f"model: it has {most:,} groups, and the limit is {MOST_GROUPS:,}. Merge some."
        )
    return Names(model, sizes | check_model(model, sizes), labels)
