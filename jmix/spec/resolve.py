"""From a spec to a study. Bad input is refused here, before any solving."""

import contextlib
import dataclasses
import os
from collections.abc import Iterator, Mapping
from pathlib import Path

import jax

from jmix.errors import InputError, warn
from jmix.parameters import declared, lookup
from jmix.spec.data import with_data
from jmix.spec.members import members, names_of, with_first
from jmix.spec.record import make_recorder
from jmix.spec.schema import Spec, Tables, locate, parse, read_spec
from jmix.spec.study import Study
from jmix.spec.user_code import blaming_user_code
from jmix.status import Status
from jmix.tables.values import Reader

SpecSource = str | os.PathLike[str] | Tables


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
    model, design, given = members(spec, reader)
    probes = design.probes()
    # From here on the model stands for any member. Its varied parameters are placeholders.
    names = names_of(with_first(model, given.inputs if given else probes), reader.labels)
    with jax.enable_x64(spec.solve.precision == "float64"):
        names.model.check_equations()
        recorder = make_recorder(spec, names, probes.keys())
    if names.model.keeps_given_mixing:
        recorder = dataclasses.replace(recorder, given_mixing=lookup(model, ("mixing",)))
    recorder.check_r0(probes)
    record = spec.record.model_dump(
        mode="json", exclude={"outputs", "times"}, exclude_defaults=True
    )
    return Study(design, recorder, names, record, notes, given)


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
            cause = model.explain(0.0, model.initial_state(), study.names.labels)
        if hopeless:
            raise InputError(
                f"{own[0] if len(own) == 1 else 'mixing'}: not valid at the start. {cause}"
            )
        warn(
            "None of the members that were tried can start, so most will fail. For one of them: "
            f"{cause}"
        )
    recorder.engine(probes)
