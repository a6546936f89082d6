"""From a spec's [record] and [solve] tables to what is computed for each member."""

from collections.abc import Collection

from jmix.analysis.catalogue import choose_outputs, stored_name, stored_outputs
from jmix.analysis.ensemble import Recorder
from jmix.analysis.gradients import Gradients
from jmix.analysis.outputs import Needs
from jmix.analysis.simulate import make_settings
from jmix.design.names import Names
from jmix.errors import InputError
from jmix.spec.critical import critical_outputs
from jmix.spec.schema import Spec
from jmix.tables.values import numbers


def make_recorder(spec: Spec, names: Names, varied: Collection[str]) -> Recorder:
    solve, record, times, model = spec.solve, spec.record, spec.record.times, names.model
    if times is not None and not isinstance(times, int):
        times = numbers("times", times)
    wanted = [*record.gradients, *record.elasticities]
    outputs = choose_outputs(
        model,
        [*(record.outputs or ()), *wanted] if wanted else record.outputs,
        has_end=solve.until is not None,
        has_times=times is not None,
        extra=critical_outputs(record.critical, names),
    )
    if times is not None and not any(output.needs is Needs.TIMES for output in outputs.values()):
        raise InputError(
            'times: no output is saved over time. Add one such as "prevalence" to outputs.'
        )
    outputs, parameters = stored_outputs(model, outputs, varied), record.with_respect_to
    for name in outputs.keys() & varied:
        raise InputError(
            f"outputs: {name} is the name of a varied parameter too. Rename one in the model."
        )
    slopes = [stored_name(model, name, varied) for name in record.gradients]
    elasticities = [stored_name(model, name, varied) for name in record.elasticities]
    if spec.sensitivity:
        if not (scalars := [name for name, output in outputs.items() if not output.dims]):
            raise InputError(
                "outputs: indices are for outputs that are one number. Add one, such as "
                '"final_prevalence".'
            )
        if spec.sensitivity.method == "derivative":
            slopes, parameters = scalars, [*varied, *(parameters or ())]
    gradients = Gradients.of(model, outputs, slopes, elasticities, parameters)
    options = solve.model_dump(exclude={"backend", "precision"})
    settings = make_settings(model, times=times, dtype=solve.precision, **options)
    return Recorder(model, outputs, settings, solve.backend, solve.precision, gradients)
