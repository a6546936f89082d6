"""Draws over all valid mixing, and near a given one.

A uniform draw from the polytope of valid flows would crowd around proportionate mixing as the
groups grow in number, just as the box 0 <= phi <= 1 does, and so would miss what mixing can do. A
draw here is a weighted mean of a few corners, with weights that are often nearly all on one. That
is valid by construction and needs no iteration. It is a way to cover the set, and is no belief
about what is likely.
"""

import abc
import dataclasses
import functools
import itertools
import math
import operator
from collections.abc import Iterable

import jax
import numpy as np
from jaxtyping import Float

from jmix.arrays import namespace
from jmix.design.entries import Entries, Values, rows_at
from jmix.design.points import Unit
from jmix.design.ranges import Range
from jmix.kernel.exact import for_each
from jmix.mixing.flows import (
    LEAST_SHARE,
    Flows,
    Queue,
    Shares,
    centred_affinity,
    least_flows,
    paired_off,
    queue,
    side_by_side,
)
from jmix.outputs.r0_range import r0_range

MOST_SPREAD = 5.0
# How heavily each part counts, on average: like with like, like with unlike, no preference, and
# two corners of the member's own.
_PROMINENCE = np.array([0.9, 1.7, 0.7, 1.3, 0.7])
# The weights are exponential variables raised to a power that is log-uniform between these.
_POWERS = (0.7, 8.0)
_FOR_WEIGHTS = len(_PROMINENCE) + 2
_LINKED_CORNERS = 64
_SCALING_ROUNDS = 30
# The entries of a block of draws from which a kernel repays, and the most that one draw may have.
_COMPILED_FROM = 2**16

# Corners of the polytope, each as the queues of its rows and of its columns.
Corners = list[tuple[Queue, Queue]]


@dataclasses.dataclass(frozen=True)
class Side:
    """The groups along the rows, or along the columns."""

    share: Shares
    # How much infection each group spreads for each of its partnerships.
    risk: Float[np.ndarray, "group"]

    @property
    def position(self) -> Float[np.ndarray, "group"]:
        """Where each group lies in the order given, such as by age, between 0 and 1."""
        return (np.arange(len(self.share)) + 0.5) / len(self.share)

    @property
    def contrast(self) -> float:
        """How far the mean risk lies below the highest, as a share of it. 1 if all are equal."""
        highest = self.risk[self.share > 0].max()
        gap = highest - self.share @ self.risk
        return float(gap / highest) if gap > 1e-6 * highest else 1.0

    @property
    def rank(self) -> Float[np.ndarray, "group"]:
        """Each group's place by risk, from -1 to 1."""
        return 2 * self.position[np.argsort(np.argsort(self.risk, kind="stable"))] - 1


def _of_one_sex(flows: Flows, share: Shares) -> Values:
    return centred_affinity((flows + flows.mT) * 0.5, share, share)


def _mean(weights: Float[np.ndarray, "*member part"], parts: Iterable[Flows]) -> Flows:
    terms = (weights[..., number, None, None] * part for number, part in enumerate(parts))
    return functools.reduce(operator.add, terms)


def _one_draw(shared: tuple[Shares, list[Flows]], own: tuple[Values, Corners]) -> Values:
    (share, parts), (weights, corners) = shared, own
    return _of_one_sex(_mean(weights, [*parts, *itertools.starmap(side_by_side, corners)]), share)


@dataclasses.dataclass(frozen=True)
class Draws(Range):
    """Whole affinities, each of which is valid at the shares of the two sides."""

    rows: Side
    columns: Side
    one_sex: bool

    @property
    @abc.abstractmethod
    def centre(self) -> Flows:
        """Valid flows that are positive wherever a draw may be."""

    @abc.abstractmethod
    def flows(self, unit: Unit, entries: Entries) -> Flows:
        """Each member's flows. For one sex, they are then averaged with their transpose."""

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.rows.share), len(self.columns.share)

    def sample(self, unit: Unit, entries: Entries) -> Values:
        return self._affinities(self.flows(unit, entries))

    def _affinities(self, flows: Flows) -> Values:
        if self.one_sex:
            return _of_one_sex(flows, self.rows.share)
        return centred_affinity(flows, self.rows.share, self.columns.share)

    @functools.cached_property
    def _correction(self) -> Float[np.ndarray, "side side"]:
        """From what the sums lack to u and v such that centre * (u_i + v_j) makes it up."""
        share = np.concatenate([self.rows.share, self.columns.share])
        scale = np.divide(1, share, out=np.zeros_like(share), where=share > 0)
        sums = np.block(
            [[np.diag(self.rows.share), self.centre], [self.centre.T, np.diag(self.columns.share)]]
        )
        return np.linalg.pinv(scale[:, None] * sums, rcond=1e-12) * scale

    def completed(self, flows: Flows) -> Flows:
        """Flows whose sums are nearly right, made exactly valid in one step. Zeros stay zeros."""
        xp = namespace(flows)
        lacking = xp.concatenate(
            [self.rows.share - flows.sum(axis=2), self.columns.share - flows.sum(axis=1)], axis=1
        )
        # A product for each member, so that rounding does not depend on the size of the block.
        u, v = xp.split(self._correction @ lacking[..., None], [len(self.rows.share)], axis=1)
        change = u + v.swapaxes(1, 2)
        # Where that would take something away, enough of the centre is mixed in to cover it.
        cover = -xp.min(change, axis=(1, 2), keepdims=True, initial=0, where=self.centre > 0)
        return (flows + self.centre * (change + cover)) / (1 + cover)


@dataclasses.dataclass(frozen=True)
class Valid(Draws):
    """All valid mixing."""

    @functools.cached_property
    def centre(self) -> Flows:
        return np.outer(self.rows.share, self.columns.share)

    @functools.cached_property
    def _ends(self) -> tuple[Flows, Flows]:
        """Like with like, and like with unlike, by risk. R0 is highest and lowest there."""
        rows, columns = self.rows, self.columns
        if self.one_sex:
            return np.diag(rows.share), r0_range(rows.risk, rows.share).flows
        return (
            paired_off(rows.share, columns.share, rows.rank, columns.rank),
            paired_off(rows.share, columns.share, rows.rank, -columns.rank),
        )

    def extreme_affinities(self) -> Values:
        """Those of the two ends."""
        return self._affinities(self.completed(np.array(self._ends)))

    def _own_corners(self, unit: Unit) -> Iterable[Flows]:
        return itertools.starmap(side_by_side, self._queues(unit))

    def _queues(self, unit: Unit) -> Corners:
        """Two random orders; and the given order, such as by age, against itself with a gap."""
        xp, rows, columns = namespace(unit), self.rows.share, self.columns.share
        gap, apart, row_keys, column_keys = xp.split(unit, [1, 2, 2 + len(rows)], axis=1)
        shifted = (self.columns.position + 0.5 * gap**2 + 0.25 * column_keys) % 1
        if self.one_sex:
            # Groups that lead both queues in the same order keep to themselves.
            column_keys = xp.where(row_keys < 0.6 * apart, row_keys - 1, column_keys)
        in_order = queue(rows, (self.rows.position + 0.125) % 1)
        return [
            (queue(rows, row_keys), queue(columns, column_keys)),
            (
                jax.tree.map(lambda x: xp.broadcast_to(x, row_keys.shape), in_order),
                queue(columns, shifted),
            ),
        ]

    def _weights(self, unit: Unit) -> Float[np.ndarray, "member part"]:
        """Weights that sum to 1. The higher the power, the more of the sum falls on one part."""
        xp = namespace(unit)
        power = _POWERS[0] * (_POWERS[1] / _POWERS[0]) ** unit[:, 0]
        sizes = -xp.log1p(-xp.clip(unit[:, 2:], 1e-12, 1 - 1e-12)) * _PROMINENCE
        weights = (sizes ** power[:, None]).T
        # Groups that differ in risk by 1% show it only when they are 99% apart, so 40% of the
        # members move that near to like with like.
        others = functools.reduce(operator.add, weights[1:])
        far = others * 400 ** (unit[:, 1] / 0.4) / (16 * self.rows.contrast)
        alike = xp.where(unit[:, 1] < 0.4, far, weights[0])
        return (xp.concatenate([alike[None], weights[1:]]) / (alike + others)).T

    def _is_exact(self) -> bool:
        """Whether the corners' sums are right to rounding even for the smallest group."""
        share = np.concatenate([self.rows.share, self.columns.share])
        return share[share > 0].min() > 1e5 * LEAST_SHARE

    def width(self, entries: Entries) -> int:
        return _FOR_WEIGHTS + 2 + sum(self.shape)

    def flows(self, unit: Unit, entries: Entries) -> Flows:
        for_weights, for_corners = unit[:, :_FOR_WEIGHTS], unit[:, _FOR_WEIGHTS:]
        parts = (*self._ends, self.centre, *self._own_corners(for_corners))
        flows = _mean(self._weights(for_weights), parts)
        return flows if self._is_exact() else self.completed(flows)

    def sample(self, unit: Unit, entries: Entries) -> Values:
        cells = math.prod(self.shape)
        repays = namespace(unit) is np and cells <= _COMPILED_FROM < len(unit) * cells
        if not (repays and self.one_sex and self._is_exact()):
            return super().sample(unit, entries)
        own = self._weights(unit[:, :_FOR_WEIGHTS]), self._queues(unit[:, _FOR_WEIGHTS:])
        return for_each(_one_draw, (self.rows.share, [*self._ends, self.centre]), own)

    def describe(self) -> dict[str, object]:
        return {"draws": "valid"}


@dataclasses.dataclass(frozen=True)
class ValidAlongLinks(Valid):
    """All valid mixing of one sex along some links. Its corners solve linear programmes."""

    links: Flows

    def _corner(self, cost: Flows) -> Flows:
        return least_flows(cost, self.rows.share, self.links)

    @functools.cached_property
    def _corners(self) -> Float[np.ndarray, "corner row column"]:
        """Corners at random, half of which also favour neighbours in the given order."""
        distance = np.abs(np.subtract.outer(self.rows.position, self.columns.position))
        noise = np.random.default_rng(0).normal(size=(_LINKED_CORNERS, *self.shape))
        noise[::2] += 8 * distance
        return np.array([self._corner(cost) for cost in noise])

    @functools.cached_property
    def _ends(self) -> tuple[Flows, Flows]:
        likeness = np.exp(2 * np.add.outer(self.rows.rank, self.columns.rank))
        return self._corner(-likeness), self._corner(likeness)

    @functools.cached_property
    def centre(self) -> Flows:
        return np.mean([*self._ends, *self._corners], axis=0)

    def _own_corners(self, unit: Unit) -> tuple[Flows, Flows]:
        first, second = namespace(unit).minimum(unit * _LINKED_CORNERS, _LINKED_CORNERS - 1).T
        return rows_at(self._corners, first), rows_at(self._corners, second)

    def _is_exact(self) -> bool:
        return False

    def width(self, entries: Entries) -> int:
        return _FOR_WEIGHTS + 2


@dataclasses.dataclass(frozen=True)
class Near(Draws):
    """The `given` flows, each times a lognormal factor, and then scaled back to the shares.

    Independent factors would cancel among many groups. So each has noise of its own and a part in
    three patterns that all cells share: the own group, closeness in the given order, and likeness
    in risk. Its logarithm has the standard deviation `spread`.
    """

    given: Flows
    spread: float

    @property
    def centre(self) -> Flows:
        return self.given

    @functools.cached_property
    def _patterns(self) -> Float[np.ndarray, "pattern row column"]:
        distance = np.abs(np.subtract.outer(self.rows.position, self.columns.position))
        same = distance < 0.5 / min(self.shape)
        return np.array([same, np.exp(-5 * distance), np.outer(self.rows.rank, self.columns.rank)])

    def width(self, entries: Entries) -> int:
        return len(self._patterns) + entries.count

    def flows(self, unit: Unit, entries: Entries) -> Flows:
        from jmix.design.quantiles import standard_normal

        xp = namespace(unit)
        normal = standard_normal(xp.clip(unit, 1e-9, 1 - 1e-9))
        shared, by_cell = xp.split(normal, [len(self._patterns)], axis=1)
        logs = entries.spread(by_cell)
        for strength, pattern in zip(shared.T, self._patterns, strict=True):
            logs += strength[:, None, None] * pattern
        logs *= self.spread / np.sqrt(1 + np.sum(self._patterns**2, axis=0))
        return self.completed(self._scaled(self.given * xp.exp(logs)))

    def _scaled(self, flows: Flows) -> Flows:
        """A fixed number of rounds of matrix scaling, so that a member's block does not matter."""

        xp = namespace(flows)

        def improved(factors: Values, sums: Values, share: Shares) -> Values:
            return xp.sqrt(factors * share[:, None] / xp.where(sums > 0, sums, 1))

        def turn(_: int, factors: tuple[Values, Values]) -> tuple[Values, Values]:
            u, v = factors
            u = improved(u, flows @ v, self.rows.share)
            return u, u if self.one_sex else improved(v, flows.mT @ u, self.columns.share)

        u, v = (np.ones((len(flows), size, 1)) for size in self.shape)
        if xp is np:
            for number in range(_SCALING_ROUNDS):
                u, v = turn(number, (u, v))
        else:
            u, v = jax.lax.fori_loop(0, _SCALING_ROUNDS, turn, (u, v))
        return u * flows * v.swapaxes(1, 2)

    def describe(self) -> dict[str, object]:
        return {"draws": "near", "spread": self.spread}
