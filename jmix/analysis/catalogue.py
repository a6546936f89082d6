"""Which outputs a model offers, and choosing among them."""

from collections.abc import Collection, Iterable, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp

from jmix.analysis import outputs, threshold
from jmix.analysis.outputs import Needs, Observe, Output, Parameter, Property
from jmix.errors import InputError, suggest
from jmix.models.base import Model
from jmix.models.epidemic.base import Epidemic
from jmix.models.epidemic.one_sex import OneSexContact
from jmix.models.epidemic.sexes import TwoSexes
from jmix.parameters import Dims

# The output r0 goes by this name where the input r0 varies, and so is stored too.
_REALISED_R0 = "realised_r0"


def catalogue(model: Model) -> dict[str, Output]:
    """Every output that this model offers."""
    unknowns, counters = model.unknowns(), tuple[str, ...]()
    if isinstance(model, Epidemic):
        model, counters = model.with_transmission(), model.counter_names()

    def look(model: Model) -> tuple[dict, dict]:
        model = model.at(0.0)
        state = jax.tree.map(jnp.asarray, model.initial_state())
        return model.observables(jnp.zeros(()), state), model.properties()

    observables, properties = eqx.filter_eval_shape(look, model)
    sizes, epidemic = model.sizes(), isinstance(model, Epidemic)
    one_sex, two = "mixing" in observables, sizes.get("group") == 2
    families = [
        (epidemic, threshold.OF_A_THRESHOLD | outputs.OF_A_COURSE),
        (one_sex, outputs.OF_ONE_SEX | outputs.OF_AN_AFFINITY),
        (one_sex and two, outputs.OF_TWO_GROUPS),
        ("realised_activity" in observables, outputs.OF_ACTIVITY),
        (
            isinstance(model, OneSexContact) and two and model.transmission.ndim < 2,
            threshold.OF_A_TWO_GROUP_THRESHOLD,
        ),
        (isinstance(model, TwoSexes), outputs.OF_TWO_SEXES),
        (
            isinstance(model, TwoSexes) and sizes["male_group"] == sizes["female_group"],
            outputs.OF_MATCHED_SEXES,
        ),
    ]
    found = {
        name: output for offered, family in families if offered for name, output in family.items()
    }
    if unknowns:
        found[_REALISED_R0] = found["r0"]
    for name in unknowns:
        meaning = f"{name.replace('_', ' ')}, solved for from r0"
        found[name] = Output(meaning, Needs.START, (), Parameter(name))
    for name, value in properties.items():
        found[name] = Output(
            name.replace("_", " "),
            Needs.START,
            _dims(model, name, value.shape),
            Property(name),
            shape=value.shape,
        )
    for name, value in observables.items():
        meaning, dims, shape = name.replace("_", " "), _dims(model, name, value.shape), value.shape
        found[f"final_{name}"] = Output(
            f"{meaning} at the end", Needs.END, dims, Observe(name), shape=shape
        )
        found[name] = Output(meaning, Needs.TIMES, ("time", *dims), Observe(name), shape=shape)
        if epidemic and name not in counters:
            found[f"endemic_{name}"] = Output(
                f"{meaning} at the endemic state", Needs.ENDEMIC, dims, Observe(name), shape=shape
            )
    return found


def _dims(model: Model, name: str, shape: tuple[int, ...]) -> Dims:
    if name in model.dims:
        return model.dims[name]
    dims = [f"{name}_{'stage' if axis == 0 else f'axis_{axis}'}" for axis in range(len(shape))]
    return (*dims[:-1], "group") if shape[-1:] == (model.sizes().get("group"),) else tuple(dims)


def choose_outputs(
    model: Model,
    names: Iterable[str] | None,
    *,
    has_end: bool,
    has_times: bool,
    extra: Mapping[str, Output] | None = None,
) -> dict[str, Output]:
    """The outputs with these names, or the usual ones that can be had, and any `extra` ones."""
    known = catalogue(model) | dict(extra or {})

    def lacks(needs: Needs) -> str | None:
        if needs.trajectory and not has_end:
            return (
                "until: {!r} needs a trajectory. Give the time at which it ends, as in until = 50."
            )
        if needs is Needs.TIMES and not has_times:
            return (
                "times: {!r} is saved at chosen times. Give them as a list, or their number, as "
                "in times = 101."
            )
        return None

    if names is None:
        names = [
            name for name in model.usual_outputs if name in known and not lacks(known[name].needs)
        ]
        names = names or model.usual_outputs[:1]
    chosen = {}
    for name in [names] if isinstance(names, str) else names:
        if name not in known:
            raise InputError(f"outputs: this model has no output {name!r}. {suggest(name, known)}")
        if message := lacks(known[name].needs):
            raise InputError(message.format(name))
        chosen[name] = known[name]
    if not chosen and not extra:
        raise InputError('outputs: nothing to record. Name at least one, as in outputs = ["r0"].')
    chosen |= extra or {}
    if isinstance(model, Epidemic) and (
        model.unknowns() or any(output.needs is Needs.DISEASE_FREE for output in chosen.values())
    ):
        model.check_r0_means_something()
    return chosen


def stored_name(model: Model, output: str, varied: Collection[str]) -> str:
    """The name under which a sweep stores an output, so that it is not a varied input's."""
    return _REALISED_R0 if output == "r0" and "r0" in varied and model.unknowns() else output


def stored_outputs(
    model: Model, chosen: Mapping[str, Output], varied: Collection[str]
) -> dict[str, Output]:
    """The chosen outputs under their stored names, and any transmission that is solved for."""
    stored = {stored_name(model, name, varied): output for name, output in chosen.items()}
    known = catalogue(model) if model.unknowns() else {}
    return stored | {name: known[name] for name in model.unknowns()}
