"""One step of a Runge-Kutta method, and the curve that it draws between its ends."""

from collections.abc import Sequence
from typing import Protocol, TypeAlias

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from jmix.arrays import Scalar
from jmix.solve import amounts
from jmix.solve.problem import Problem, State

# What a method carries from one step to the next, such as its last slope.
Memory: TypeAlias = PyTree

TERM = diffrax.ODETerm(lambda time, state, problem: amounts.slope(problem, time, state))  # type: ignore[arg-type]


class Curve(Protocol):
    """The solution within a step, by the fraction of the step."""

    def at(self, fraction: Scalar) -> State: ...

    def tangent(self, fraction: float) -> tuple[State, State]:
        """The state, and its derivative with respect to the fraction."""


class Method(Protocol):
    def begin(self, problem: Problem, time: Scalar, state: State) -> Memory:
        """What the method carries from step to step."""

    def attempt(
        self,
        problem: Problem,
        time: Scalar,
        size: Scalar,
        state: State,
        memory: Memory,
        floor: State,
    ) -> tuple[State, State, Memory, Curve]:
        """The next state, its estimated error, the next memory, and the curve.

        `floor` is the error that does not matter in each amount, for a method that iterates.
        """


class Interpolant(eqx.Module):
    """The curve of one of diffrax's solvers."""

    solver: diffrax.AbstractSolver = eqx.field(static=True)
    dense: dict[str, PyTree]

    def at(self, fraction: Scalar) -> State:
        return self.solver.interpolation_cls(t0=0.0, t1=1.0, **self.dense).evaluate(fraction)

    def tangent(self, fraction: float) -> tuple[State, State]:
        one = jnp.ones((), jnp.result_type(*jax.tree.leaves(self.dense)))
        return jax.jvp(self.at, (fraction * one,), (one,))


class Library:
    """diffrax's Tsit5, stepped by hand. Its loop over the stages suits XLA."""

    solver = diffrax.Tsit5(scan_kind="lax")

    def begin(self, problem: Problem, time: Scalar, state: State) -> Memory:
        return self.solver.init(TERM, time, time + 1, state, problem)

    def attempt(
        self,
        problem: Problem,
        time: Scalar,
        size: Scalar,
        state: State,
        memory: Memory,
        floor: State,
    ) -> tuple[State, State, Memory, Curve]:
        state, error, dense, memory, _ = self.solver.step(
            TERM, time, time + size, state, problem, memory, False
        )
        return state, error, memory, Interpolant(self.solver, dense)


class _Stages(eqx.Module):
    """The slopes of one step of Tsit5."""

    size: Scalar
    start: State
    slopes: Sequence[State]

    def change(self, weights: Sequence[Scalar | float]) -> State:
        def total(*slopes: Array) -> Array:
            terms = [weight * slope for weight, slope in zip(weights, slopes, strict=True)]
            return self.size * sum(terms[1:], terms[0])

        return jax.tree.map(total, *self.slopes[: len(weights)])

    def advance(self, weights: Sequence[Scalar | float]) -> State:
        return jax.tree.map(jnp.add, self.start, self.change(weights))

    def at(self, fraction: Scalar) -> State:
        return self.advance(list(_dense_weights(fraction)))

    def tangent(self, fraction: float) -> tuple[State, State]:
        if fraction in (0, 1):
            state = (
                self.advance(diffrax.Tsit5.tableau.a_lower[-1].tolist()) if fraction else self.start
            )
            return state, jax.tree.map(lambda slope: self.size * slope, self.slopes[-int(fraction)])
        weights, changes = jax.jvp(_dense_weights, (fraction,), (1.0,))
        return self.advance(list(weights)), self.change(list(changes))


def _dense_weights(fraction: Scalar) -> Float[Array, "7"]:
    curve = diffrax.Tsit5.interpolation_cls(t0=0.0, t1=1.0, y0=jnp.zeros(7), y1=None, k=jnp.eye(7))
    return curve.evaluate(fraction)


class Unrolled:
    """Tsit5 with diffrax's coefficients, in plain arithmetic that the fused kernel can trace."""

    def begin(self, problem: Problem, time: Scalar, state: State) -> State:
        return amounts.slope(problem, time, state)

    def attempt(
        self,
        problem: Problem,
        time: Scalar,
        size: Scalar,
        state: State,
        memory: State,
        floor: State,
    ) -> tuple[State, State, State, Curve]:
        tableau, slopes = diffrax.Tsit5.tableau, [memory]
        stages = _Stages(size, state, slopes)

        @jax.jit
        def vector_field(time: Scalar, state: State) -> State:
            return amounts.slope(problem, time, state)

        for weights, fraction in zip(tableau.a_lower, tableau.c.tolist(), strict=True):
            state = stages.advance(weights.tolist())
            slopes.append(vector_field(time + fraction * size, state))
        return state, stages.change(tableau.b_error.tolist()), slopes[-1], stages
