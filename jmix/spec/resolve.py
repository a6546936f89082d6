"""From a spec to a study. Bad input is refused here, before any solving."""

import contextlib
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jmix.analysis.catalogue import choose_outputs
from jmix.analysis.ensemble import Recorder
from jmix.analysis.gradients import Gradients
from jmix.analysis.outputs import Needs, Output
from jmix.analysis.simulate import check_equations, check_model, make_settings
from jmix.analysis.threshold import Critical
from jmix.design import designs
from jmix.design.factors import base_name, find_entries, make_factors
from jmix.design.sensitivity import probing
from jmix.errors import InputError, warn
from jmix.models.base import Model
from jmix.models.epidemic.base import Epidemic
from jmix.parameters import declared, find, replace
from jmix.spec.build import Builder
from jmix.spec.from_fit import with_fit
from jmix.spec.schema import Spec, locate, parse, read_spec
from jmix.spec.study import Labels, Study
from jmix.spec.user_code import blaming_user_code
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
    spec = with_fit(spec, reader)
    model, design = _members(spec, reader)
    # From here on the model stands for any member. Its varied parameters are placeholders.
    probes = design.probes()
    model = replace(model, {find(model, name).path: values[0] for name, values in probes.items()})
    sizes = _sizes(model, reader.labels)
    with jax.enable_x64(spec.solve.precision == "float64"):
        check_equations(model)
        recorder = _recorder(spec, model, list(probes), sizes, reader.labels)
    for name, output in recorder.outputs.items():
        sizes |= dict(zip(output.dims[::-1], output.shape[::-1], strict=False))
        if name in probes:
            raise InputError(
                f"outputs: {name} is the name of a varied parameter too. Rename one in the model."
            )
    record = spec.record.model_dump(
        mode="json", exclude={"outputs", "times"}, exclude_defaults=True
    )
    study = Study(design, recorder, sizes, reader.labels, record)
    _check_start(study)
    return study


def _members(spec: Spec, reader: Reader) -> tuple[Model, designs.Design]:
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
    stacks = designs.read_members(spec.design.file, reader) if from_file else {}
    builder = Builder(reader, [base_name(key) for key in spec.vary or stacks])
    model = builder.model(spec.model, spec.mixing, spec.interventions)
    sizes = _sizes(model, reader.labels)
    if not spec.vary:
        return model, designs.given(stacks, model, sizes, reader)
    factors = make_factors(spec.vary, model, sizes, reader)
    if not spec.sensitivity:
        return model, designs.sampled(factors, spec.design)
    bases = {factor.entries.name: factor.entries.base.shape for factor in factors}
    dims = {name: find(model, name).rule.dims(name, shape, sizes) for name, shape in bases.items()}
    return model, probing(factors, spec.design, spec.sensitivity, dims, reader.labels)


def _recorder(
    spec: Spec, model: Model, varied: list[str], sizes: Mapping[str, int], labels: Labels
) -> Recorder:
    solve, record, times = spec.solve, spec.record, spec.record.times
    if times is not None and not isinstance(times, int):
        times = numbers("times", times)
    critical = _critical(record.critical, model, sizes, labels)
    wanted = [*record.gradients, *record.elasticities]
    names = [*(record.outputs or ()), *wanted] if wanted else record.outputs
    outputs = choose_outputs(
        model, names, has_end=solve.until is not None, has_times=times is not None, extra=critical
    )
    if times is not None and not any(output.needs is Needs.TIMES for output in outputs.values()):
        raise InputError(
            'times: no output is saved over time. Add one such as "prevalence" to outputs.'
        )
    slopes, parameters = record.gradients, record.with_respect_to
    if spec.sensitivity:
        scalars = [name for name, output in outputs.items() if not output.dims]
        if not scalars:
            raise InputError(
                "outputs: indices are for outputs that are one number. Add one, such as "
                '"final_prevalence".'
            )
        if spec.sensitivity.method == "derivative":
            slopes, parameters = scalars, [*varied, *(parameters or ())]
    gradients = Gradients.of(model, outputs, slopes, record.elasticities, parameters)
    settings = make_settings(
        model,
        solve.until,
        times,
        solve.precision,
        solve.rtol,
        solve.atol,
        solve.max_steps,
        solve.stiff,
    )
    return Recorder(model, outputs, settings, solve.backend, solve.precision, gradients)


def _critical(
    ranges: Mapping[str, tuple[float, float]],
    model: Model,
    sizes: Mapping[str, int],
    labels: Labels,
) -> dict[str, Output]:
    """The outputs that [record] critical asks for."""
    if ranges and not isinstance(model, Epidemic):
        raise InputError("critical: this model has no R0. Delete the key.")
    outputs = {}
    for key, (low, high) in ranges.items():
        found = find(model, base_name(key))
        if found.value is None or found.path[0] == "interventions" or low >= high:
            raise InputError(
                f"critical: give {found.name} a value in the model, and a range [low, high] to "
                "search."
            )
        found.rule.check_range(key, np.array([low, high]))
        entries = find_entries([key], model, sizes, labels, {})[key].slots >= 0
        search = Critical(found.path, tuple(entries.ravel().tolist()), entries.shape, low, high)
        name = "critical_" + "_".join(re.findall(r"\w+", key))
        outputs[name] = Output(
            f"{key} at which R0 is 1", Needs.DISEASE_FREE, (), search, optional=True
        )
    return outputs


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
    if recorder.status_at_start(probes).all():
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
