"""From the inputs of many members to their outputs."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from jmix.analysis.gradients import Gradients
from jmix.analysis.outputs import Output
from jmix.analysis.recording import Course, Snapshot, Steps, recordings, settle
from jmix.models.base import Model
from jmix.parameters import declared, find, replace
from jmix.solve import engines
from jmix.solve.problem import Ensemble, Results, Settings
from jmix.solve.workers import cores

# The parameters that vary, by name, each with a leading axis of members.
Inputs = dict[str, Float[np.ndarray, "member ..."]]


@dataclasses.dataclass(frozen=True, eq=False)
class Recorder:
    """Computes chosen outputs of a model for any members. Compiled code is kept between calls."""

    model: Model
    outputs: Mapping[str, Output]
    settings: Settings | None
    backend: engines.Backend = "auto"
    precision: str = "float64"
    gradients: Gradients = dataclasses.field(default_factory=Gradients)

    def __call__(self, inputs: Inputs, threads: int | None = None) -> Results:
        """The outputs and `status`; with a trajectory, also whether each member was `stiff`."""
        with self._precision():
            still, *moving = (
                engine(ensemble, threads or cores()) for engine, ensemble in self.work(inputs)
            )
        course = moving[0] if moving else {}
        results = settle(still, course, self.outputs, np)
        if self.gradients.outputs:
            values = {found.name: found.value for found in declared(self._with(inputs))}
            results |= self.gradients.results(still | course, results, values)
        return results | ({"stiff": course["stiff"].astype(np.int8)} if course else {})

    def engine(self, inputs: Inputs) -> engines.Engine:
        """The engine that does most of the work, compiled for inputs of these shapes."""
        with self._precision():
            return self.work(inputs)[-1][0]

    def status_at_start(self, inputs: Inputs) -> Int[np.ndarray, "member"]:
        """Which members cannot even start."""
        with self._precision():
            engine, ensemble = self._snapshots(inputs)
            return engine(ensemble, 1)["status_at_start"]

    def member(self, inputs: Inputs, index: int) -> Model:
        """One member's model."""
        return self._with({name: values[index] for name, values in inputs.items()})

    @functools.cached_property
    def _recordings(self) -> tuple[Snapshot, Course | Steps | None]:
        return recordings(self.model, self.outputs, self.gradients)

    def _precision(self) -> Any:
        return jax.enable_x64(self.precision == "float64")

    def _with(self, values: Mapping[str, Any]) -> Model:
        paths = {find(self.model, name).path: value for name, value in values.items()}
        return replace(self.model, paths)

    def _ensemble(self, recording: Any, inputs: Inputs) -> Ensemble:
        one, many = (
            replace(recording, {("model",): model})
            for model in (self.member(inputs, 0), self._with(inputs))
        )
        return Ensemble.of(one, many, self.precision)

    def _snapshots(self, inputs: Inputs) -> tuple[engines.Engine, Ensemble]:
        ensemble = self._ensemble(self._recordings[0], inputs)
        return engines.evaluator(ensemble.layout, self.backend), ensemble

    def work(self, inputs: Inputs) -> list[tuple[engines.Engine, Ensemble]]:
        """Each engine with what it is to solve. JAX must be set to this precision."""
        work = [self._snapshots(inputs)]
        if (course := self._recordings[1]) and self.settings:
            ensemble = self._ensemble(course, inputs)
            work.append((engines.solver(ensemble.layout, self.settings, self.backend), ensemble))
        return work
