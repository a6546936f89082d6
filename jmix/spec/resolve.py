"""From a spec to a study. Bad input is refused here, before any solving."""

import contextlib
import dataclasses
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jmix.analysis.catalogue import choose_outputs, stored_name, stored_outputs
from jmix.analysis.ensemble import Inputs, Recorder
from jmix.analysis.gradients import Gradients
from jmix.analysis.outputs import Needs
from jmix.analysis.simulate import check_equations, check_model, make_settings
from jmix.design import designs
from jmix.design.entries import base_name
from jmix.design.factors import Factor, make_factors, middle
from jmix.design.sensitivity import probing
from jmix.errors import InputError, warn
from jmix.models.base import Model
from jmix.parameters import declared, find, replace
from jmix.spec.build import Builder
from jmix.spec.critical import critical_outputs
from jmix.spec.data import with_data
from jmix.spec.draws import check_draws, drawing
from jmix.spec.landmarks import Given
from jmix.spec.schema import Spec, locate, parse, read_spec
from jmix.spec.study import Labels, Study
from jmix.spec.user_code import blaming_user_code
from jmix.status import Status
from jmix.tables.layout import MOST_GROUPS
from jmix.tables.values import Reader, numbers

SpecSource = str | os.PathLike[str] | Mapping[str, Any]


@contextlib.contextmanager
def opened(source: SpecSource) -> Iterator[tuple[Spec, Reader]]:
    """A spec, parsed. Errors raised meanwhile get the name of its file and their line."""
    if isinstance(source, Mapping):
        with blaming_user_code():
            yield parse(source), Reader(Path())
        return
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"spec: got {type(source).__name__}. Give a TOML file's path, or a dict of its tables."
        )
    tables, text = read_spec(source)
    try:
        with blaming_user_code():
            yield parse(tables), Reader(Path(source).parent)
    except InputError as error:
        raise locate(error, source, text) from None


def load_study(source: SpecSource) -> Study:
    """The study of a TOML file or of a dict of its tables. Bad input is refused here."""
    with opened(source) as (spec, reader):
        return resolve(spec, reader)


def resolve(spec: Spec, reader: Reader) -> Study:
    """Build and check the model, the design and the outputs."""
    study = _study(*with_data(spec, reader), reader)
    if isinstance(spec.mixing, Mapping) and spec.mixing.keys() == {"fit"} and _lapses(study):
        note = warn(
            "The fitted phi turns invalid as the groups change in size, so the fit is taken as an "
            'observed mixing. To say so yourself, add kind = "observed" to [mixing].'
        )
        spec = spec.model_copy(update={"mixing": {"kind": "observed", **spec.mixing}})
        study = _study(with_data(spec, reader)[0], (note,), reader)
    _check_start(study)
    return study


def _lapses(study: Study) -> bool:
    """Whether none of the members that are tried has a valid mixing to the end."""
    return bool((study.recorder(study.probes)["status"] == Status.INVALID_MIXING).all())


def _study(spec: Spec, notes: tuple[str, ...], reader: Reader) -> Study:
    model, design, given = _members(spec, reader)
    # From here on the model stands for any member. Its varied parameters are placeholders.
    probes = design.probes()
    given_mixing = getattr(model, "mixing", None)
    model = _with_first(model, given.inputs if given else probes)
    sizes = _sizes(model, reader.labels)
    with jax.enable_x64(spec.solve.precision == "float64"):
        check_equations(model)
        recorder = _recorder(spec, model, list(probes), sizes, reader.labels)
    if model.keeps_given_mixing:
        recorder = dataclasses.replace(recorder, given_mixing=given_mixing)
    recorder.check_r0(probes)
    for name, output in recorder.outputs.items():
        sizes |= dict(zip(output.dims[::-1], output.shape[::-1], strict=False))
        if name in probes:
            raise InputError(
                f"outputs: {name} is the name of a varied parameter too. Rename one in the model."
            )
    record = spec.record.model_dump(
        mode="json", exclude={"outputs", "times"}, exclude_defaults=True
    )
    return Study(design, recorder, sizes, reader.labels, record, notes, given)


def _with_first(model: Model, inputs: Inputs) -> Model:
    return replace(model, {find(model, name).path: values[0] for name, values in inputs.items()})


def _members(spec: Spec, reader: Reader) -> tuple[Model, designs.Design, Given | None]:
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
    model = builder.model(spec.model, spec.mixing, spec.interventions)
    sizes = _sizes(model, reader.labels)
    if not spec.vary:
        return model, designs.given(stacks, model, sizes, reader), None
    model, factors, given = _factors(spec, model, sizes, reader)
    if not spec.sensitivity:
        return model, designs.sampled(factors, spec.design), given
    bases = {factor.entries.name: factor.entries.base.shape for factor in factors}
    dims = {name: find(model, name).rule.dims(name, shape, sizes) for name, shape in bases.items()}
    return model, probing(factors, spec.design, spec.sensitivity, dims, reader.labels), given


def _factors(
    spec: Spec, model: Model, sizes: Mapping[str, int], reader: Reader
) -> tuple[Model, list[Factor], Given | None]:
    """The factors. If the mixing is drawn, also the model for that and its given member."""
    fixed = {key: own for key, own in spec.vary.items() if own.draws is None}
    if len(fixed) == len(spec.vary):
        return model, make_factors(spec.vary, model, sizes, reader, {}), None
    for key in fixed:
        if find(model, base_name(key)).path[0] == "mixing":
            raise InputError(f"{key}: the whole mixing is drawn, so it cannot vary too. Delete it.")
    typical = middle(make_factors(fixed, model, sizes, reader, {}))
    draws, mixing, name = drawing(spec.vary["affinity"], _with_first(model, typical), reader.labels)
    model = replace(model, {("mixing",): mixing})
    factors = make_factors(spec.vary, model, sizes, reader, {"affinity": draws})
    return model, factors, Given(name, typical | {"affinity": np.asarray(mixing.affinity)[None]})


def _recorder(
    spec: Spec, model: Model, varied: list[str], sizes: Mapping[str, int], labels: Labels
) -> Recorder:
    solve, record, times = spec.solve, spec.record, spec.record.times
    if times is not None and not isinstance(times, int):
        times = numbers("times", times)
    critical = critical_outputs(record.critical, model, sizes, labels)
    wanted = [*record.gradients, *record.elasticities]
    names = [*(record.outputs or ()), *wanted] if wanted else record.outputs
    outputs = choose_outputs(
        model, names, has_end=solve.until is not None, has_times=times is not None, extra=critical
    )
    if times is not None and not any(output.needs is Needs.TIMES for output in outputs.values()):
        raise InputError(
            'times: no output is saved over time. Add one such as "prevalence" to outputs.'
        )
    outputs, parameters = stored_outputs(model, outputs, varied), record.with_respect_to
    slopes, elasticities = (
        [stored_name(model, name, varied) for name in names]
        for names in (record.gradients, record.elasticities)
    )
    if spec.sensitivity:
        scalars = [name for name, output in outputs.items() if not output.dims]
        if not scalars:
            raise InputError(
                "outputs: indices are for outputs that are one number. Add one, such as "
                '"final_prevalence".'
            )
        if spec.sensitivity.method == "derivative":
            slopes, parameters = scalars, [*varied, *(parameters or ())]
    gradients = Gradients.of(model, outputs, slopes, elasticities, parameters)
    settings = make_settings(
        model,
        solve.until,
        times,
        solve.precision,
        solve.rtol,
        solve.atol,
        solve.max_steps,
        solve.stiff,
        solve.max_step,
    )
    return Recorder(model, outputs, settings, solve.backend, solve.precision, gradients)


def _sizes(model: Model, labels: Labels) -> dict[str, int]:
    sizes = model.sizes()
    for axis, names in labels.items():
        if axis not in sizes and not any(
            axis in dims for found in declared(model) for dims in found.rule.shapes
        ):
            raise InputError(f"{axis}s: this model has no such groups. Delete the key.")
        if sizes.setdefault(axis, len(names)) != len(names):
            raise InputError(
                f"{axis}s: {len(names)} names for {sizes[axis]} populations. Give one name for "
                "each."
            )
    if max(sizes.values(), default=0) > MOST_GROUPS:
        raise InputError(
            f"model: it has {max(sizes.values()):,} groups, and the limit is {MOST_GROUPS:,}. "
            "Merge some."
        )
    return sizes | check_model(model, sizes)


def _check_start(study: Study) -> None:
    """Refuse a mixing with which no member can start, and a back end that cannot serve."""
    recorder, probes = study.recorder, study.probes
    first = {name: values[:1] for name, values in probes.items()}
    if recorder.status_at_start(first).all() and recorder.status_at_start(probes).all():
        own = [found.name for found in declared(recorder.model) if found.path[0] == "mixing"]
        affinities = {
            name: 0 * probes[name] for name in probes.keys() & own if name.endswith("affinity")
        }
        # If it fails without any preference too, the cause lies in what is fixed.
        hopeless = (
            probes.keys() & own == affinities.keys()
            and recorder.status_at_start(probes | affinities).all()
        )
        with jax.enable_x64(True):
            model = recorder.member(probes | affinities if hopeless else probes, 0).at(0.0)
            cause = model.explain(0.0, model.initial_state(), study.labels)
        if hopeless:
            raise InputError(
                f"{own[0] if len(own) == 1 else 'mixing'}: not valid at the start. {cause}"
            )
        warn(
            "None of the members that were tried can start, so most will fail. For one of them: "
            f"{cause}"
        )
    recorder.engine(probes)
