"""A study: a spec, resolved and checked, ready to compute any of its members."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from jmix.analysis.ensemble import Inputs, Recorder
from jmix.design import designs
from jmix.design.names import Names
from jmix.parameters import Dims, axis_of
from jmix.solve.problem import Results
from jmix.spec.describe import describe_model
from jmix.spec.landmarks import Given, given_member, whole_range
from jmix.spec.schema import Tables


class Variable(NamedTuple):
    """What a result holds for each member under one name."""

    role: str
    meaning: str
    dims: Dims
    dtype: str


@dataclasses.dataclass(frozen=True, eq=False)
class Study:
    """A pure function from members' indices to their inputs and outputs."""

    design: designs.Design
    recorder: Recorder
    names: Names
    # The keys of [record] beyond outputs and times.
    record: Tables
    # What a reader of the result should know about its data.
    notes: tuple[str, ...] = ()
    given: Given | None = None

    def compute(self, start: int, stop: int, threads: int | None = None) -> Results:
        """Everything that is stored of the members from `start` up to `stop`."""
        inputs = self.design.inputs(start, stop)
        return inputs | self.design.marks(start, stop) | self.recorder(inputs, threads)

    def attributes(self) -> dict[str, object]:
        """What a result keeps beside its spec, for its summary and its figures."""
        found = {
            "notes": list(self.notes),
            "given_mixing": self.given and given_member(self.recorder, self.given),
            "all_mixing": whole_range(self.recorder, self.probes),
        }
        return self.design.attributes() | {name: own for name, own in found.items() if own}

    @functools.cached_property
    def probes(self) -> Inputs:
        return self.design.probes()

    @functools.cached_property
    def variables(self) -> dict[str, Variable]:
        """The result's variables. `status` comes last, since it marks the others as written."""
        recorder, variables = self.recorder, {}
        for name, values in self.probes.items():
            dims = self.names.dims(name, values.shape[1:])
            variables[name] = Variable("input", name.replace("_", " "), dims, "float64")
        for name, output in recorder.outputs.items():
            variables[name] = Variable("output", output.meaning, output.dims, recorder.precision)
        for name, meaning, dims in recorder.gradients.variables(recorder.model, self.names.sizes):
            variables[name] = Variable("gradient", meaning, dims, recorder.precision)
        for name in recorder.gradients.outputs:
            variables[f"d_{name}_exists"] = Variable(
                "flag", f"1 if {name} has all its derivatives", (), "int8"
            )
        for name in self.design.marks(0, 1):
            variables[name] = Variable("design", name.replace("_", " "), (), "int16")
        if any(output.needs.trajectory for output in recorder.outputs.values()):
            variables["stiff"] = Variable("flag", "1 if solved by the implicit method", (), "int8")
        return variables | {"status": Variable("status", "how the member ended", (), "int8")}

    @functools.cached_property
    def coordinates(self) -> dict[str, np.ndarray]:
        """The labels along every dimension but `member`."""
        found, labels = {}, self.recorder.model.labels(self.names.labels)
        sizes = dict(self.names.sizes)
        for output in self.recorder.outputs.values():
            sizes |= dict(zip(output.dims[::-1], output.shape[::-1], strict=False))
        for dim in dict.fromkeys(
            dim for variable in self.variables.values() for dim in variable.dims
        ):
            if dim == "time" and self.recorder.settings:
                found[dim] = np.array(self.recorder.settings.times)
            elif axis_of(dim) in labels:
                found[dim] = np.array(labels[axis_of(dim)])
            else:
                found[dim] = np.arange(sizes[axis_of(dim)])
        return found

    @functools.cached_property
    def resolved(self) -> dict[str, object]:
        """The spec with its defaults filled in and its files written out."""
        recorder = self.recorder
        solve = dataclasses.asdict(recorder.settings) if recorder.settings else {}
        times = {"times": list(saved)} if (saved := solve.pop("times", ())) else {}
        solve = {key: value for key, value in solve.items() if value is not None}
        return {
            **describe_model(recorder.as_given(), self.names.labels),
            **self.design.describe(),
            "solve": solve | {"backend": recorder.backend, "precision": recorder.precision},
            "record": {"outputs": list(recorder.outputs), **times, **self.record},
        }
