"""What a result says, in a few lines."""

import collections
import json
from collections.abc import Iterator

import numpy as np
import xarray as xr
from jaxtyping import Float

from jmix.results.opening import ResultSource, blocks, named, open_result
from jmix.results.sensitivity import is_probing, ranking
from jmix.status import Status
from jmix.text import Text, align

# Quantiles of a larger result come from a random sample of about this many members.
MOST_MEMBERS_SORTED = 2**17
MOST_GROUPS_LISTED = 8
_QUANTILES = (0.05, 0.5, 0.95)

Rows = Float[np.ndarray, "member column"]


class _Spread:
    """The exact extremes of one output, and a bounded sample for its quantiles."""

    def __init__(self, name: str, array: xr.DataArray) -> None:
        self.titles = [name]
        if array.ndim > 1:
            labels = array[array.dims[1]].values
            listed = array.ndim == 2 and len(labels) <= MOST_GROUPS_LISTED
            self.titles = [f"{name}[{label}]" for label in labels] if listed else [f"{name}[all]"]
        self.low, self.high = (np.full(len(self.titles), sign * np.inf) for sign in (1, -1))
        self.sample: list[Rows] = []
        self.absent = 0

    def add(self, values: Rows, share: float, random: np.random.Generator) -> None:
        values = values.reshape(-1, len(self.titles))
        self.absent += int(np.isnan(values).sum())
        self.low = np.fmin(self.low, [np.fmin.reduce(column) for column in values.T])
        self.high = np.fmax(self.high, [np.fmax.reduce(column) for column in values.T])
        if share < 1:
            values = values[random.integers(len(values), size=max(round(share * len(values)), 1))]
        self.sample.append(values)

    def rows(self) -> Iterator[list[str]]:
        for place, title in enumerate(self.titles):
            column = np.concatenate([part[:, place] for part in self.sample])
            if not (column := column[~np.isnan(column)]).size:
                yield [title, *["none"] * 5]
                continue
            middle = np.quantile(column, _QUANTILES, method="inverted_cdf")
            yield [title, *(_number(x) for x in (self.low[place], *middle, self.high[place]))]


def summarise(result: ResultSource) -> str:
    """The summary that `jmix run` and `jmix show` print, of a Dataset or a result's folder.

    It gives the quantiles of each output among the members that were solved, the share with
    R0 > 1, the failures by cause, and the speed. It works on a result in progress.
    """
    result = open_result(result)
    members = result.sizes["member"]
    outputs = named(result, "output")
    spreads = {
        name: _Spread(name, result[name]) for name in outputs if "time" not in result[name].dims
    }
    counts: collections.Counter[int] = collections.Counter()
    for block in blocks(result[["status"]]):
        found, many = np.unique(block["status"].values, return_counts=True)
        counts.update(dict(zip(found.tolist(), many.tolist(), strict=True)))
    solved = counts[Status.SUCCESS]
    above = stiff = 0
    sampled, random = False, np.random.default_rng(0)
    for block in blocks(
        result[[*spreads, *(name for name in ("status", "stiff") if name in result)]]
    ):
        good = block["status"].values == Status.SUCCESS
        if not good.any():
            continue
        stiff += int(block["stiff"].values[good].sum()) if "stiff" in block else 0
        for name, spread in spreads.items():
            values = block[name].values
            values = values if good.all() else values[good]
            share = MOST_MEMBERS_SORTED / (solved * values[0].size / len(spread.titles))
            spread.add(values, share, random)
            sampled |= share < 1
            above += int((values > 1).sum()) if name == "r0" else 0

    lines = [_heading(result), ""]
    if solved and spreads:
        rows = [row for spread in spreads.values() for row in spread.rows()]
        table = [["", "min", "5%", "median", "95%", "max"], *rows]
        lines += [*align([[row[0], row[3]] for row in rows] if members == 1 else table), ""]
        if sampled:
            lines.append(
                f"Quantiles are of a random sample of {MOST_MEMBERS_SORTED:,}; the extremes are "
                "exact."
            )
    if solved and "r0" in spreads:
        lines.append(f"R0 > 1 in {_percent(above, solved)} of the solved members.")
    for name, spread in spreads.items():
        if spread.absent:
            lines.append(f"{name} does not exist, and is NaN, in {spread.absent:,} cases.")
    if over_time := [name for name in outputs if name not in spreads]:
        lines.append(f"Saved at {result.sizes['time']} times: {', '.join(over_time)}.")
    failed = members - solved - counts[Status.NOT_COMPUTED]
    lines.append(f"Solved {solved:,} of {members:,}; {f'{failed:,}' if failed else 'none'} failed.")
    for status in Status:
        if status and counts[status]:
            cause = status.name.lower().replace("_", " ")
            lines.append(
                f"  {counts[status]:,} {cause} ({_percent(counts[status], members)}): "
                f"{status.advice}."
            )
    if stiff:
        lines.append(f"  {stiff:,} were solved by the implicit method, as stiff.")
    lines += _gradients(result)
    return Text(
        "\n".join([*lines, _speed(result), *(["", *ranking(result)] if is_probing(result) else [])])
    )


def _gradients(result: xr.Dataset) -> list[str]:
    lines = []
    for flag in (name for name in named(result, "flag") if name.endswith("_exists")):
        absent = sum(
            int(((b[flag].values == 0) & (b["status"].values == 0)).sum())
            for b in blocks(result[[flag, "status"]])
        )
        line = f"The derivatives of {flag[2:-7]} are stored."
        lines.append(
            line
            + f" For {absent:,} members some do not exist and are NaN: see {flag}." * bool(absent)
        )
    return lines


def _heading(result: xr.Dataset) -> str:
    spec, members = json.loads(result.attrs["spec"]), result.sizes["member"]
    heading = f"{members:,} member{'s' * (members != 1)} of {spec['model']['kind']}"
    if "mixing" in spec:
        heading += f" with {spec['mixing']['kind']} mixing"
    if varied := list(spec.get("vary", ())) or named(result, "input"):
        heading += (
            f", varying {', '.join(varied)} "
            f"({spec.get('sensitivity', {}).get('method') or spec['design']['kind']} design)"
        )
    return heading


def _speed(result: xr.Dataset) -> str:
    rate = result.attrs.get("members_per_second")
    speed = "Run" if rate is None else f"{_number(rate)} members a second"
    return "{} on {device}. Back end: {backend} ({backend_reason}).".format(speed, **result.attrs)


def _number(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e12 else f"{value:.4g}"


def _percent(part: int, whole: int) -> str:
    """Never 0% for some, nor 100% for nearly all."""
    share = 100 * part / whole
    if 0 < share < 0.05 or 99.95 <= share < 100:
        return "under 0.1%" if share < 1 else "over 99.9%"
    return f"{share:.1f}%"
