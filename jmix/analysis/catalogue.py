"""Which outputs a model offers, and choosing among them."""

from collections.abc import Collection, Iterable, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp

from jmix.analysis import outputs, threshold
from jmix.analysis.outputs import Needs, Observe, Output, Parameter, Property
from jmix.errors import InputError, suggest
from jmix.models.base import Family, Model
from jmix.parameters import Dims

# The output r0 goes by this name where the input r0 varies, and so is stored too.
_REALISED_R0 = "realised_r0"


def catalogue(model: Model) -> dict[str, Output]:
    """Every output that this model offers."""
    unknowns, model = model.unknowns(), model.with_transmission()

    def look(model: Model) -> tuple[dict, dict]:
        model = model.at(0.0)
        state = jax.tree.map(jnp.asarray, model.initial_state())
        return model.observables(jnp.zeros(()), state), model.properties()

    observables, properties = eqx.filter_eval_shape(look, model)
    families, found = model.output_families(observables), dict[str, Output]()
    for family in Family:
        if family in families:
            found |= threshold.OUTPUTS.get(family, {}) | outputs.OUTPUTS.get(family, {})
    if unknowns:
        found[_REALISED_R0] = found["r0"]
    for name in unknowns:
        meaning = f"{name.replace('_', ' ')}, solved for from r0"
        found[name] = Output(meaning, Needs.START, (), Parameter(name))
    for name, value in properties.items():
        meaning, dims, shape = name.replace("_", " "), _dims(model, name, value.shape), value.shape
        found[name] = Output(meaning, Needs.START, dims, Property(name), shape=shape)
    for name, value in observables.items():
        meaning, dims, shape = name.replace("_", " "), _dims(model, name, value.shape), value.shape
        final = Output(f"{meaning} at the end", Needs.END, dims, Observe(name), shape=shape)
        found[f"final_{name}"] = final
        found[name] = final._replace(meaning=meaning, needs=Needs.TIMES, dims=("time", *dims))
        if Family.EPIDEMIC in families and name not in model.counter_names():
            meaning = f"{meaning} at the endemic state"
            found[f"endemic_{name}"] = final._replace(meaning=meaning, needs=Needs.ENDEMIC)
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
    crossings: Mapping[str, object] | None = None,
) -> dict[str, Output]:
    """The outputs with these names, or the usual ones that can be had, and any `extra` ones."""
    if crossings:
        raise InputError("crossings: no output of this model can be followed. Delete the key.")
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
    if model.unknowns() or any(output.needs is Needs.DISEASE_FREE for output in chosen.values()):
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
