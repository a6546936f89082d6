"""From the result of a sensitivity design to its indices, and their ranked table."""

import itertools
import json
import statistics
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from jmix.analysis import indices
from jmix.design.sensitivity import MORRIS_STEP
from jmix.errors import InputError
from jmix.results.opening import ResultSource, blocks, named, open_result
from jmix.status import Status
from jmix.text import align

# Beyond this share of rows with a failed member, the rest no longer stand for the ranges.
MOST_LOST = 0.01
MOST_ROWS_RANKED = 2**17
_MOST_FACTORS_SHOWN = 15
_TITLES = {
    "sobol": "Sobol indices: the share of the variance that a factor explains in all, and alone",
    "morris": "Morris screening: the change in the output across a factor's whole range",
    "prcc": "Partial rank correlation",
    "derivative": (
        "From exact gradients: a bound on the total Sobol index, and the typical slope per range"
    ),
}


def is_probing(result: xr.Dataset) -> bool:
    return "factors" in result.attrs


def sensitivity_indices(result: ResultSource, *, confidence: float = 0.95) -> xr.Dataset:
    """The indices of a sensitivity job, from its Dataset or its folder.

    Each index has the dimensions `output` and `factor`, and comes with `_low` and `_high`, the ends
    of its confidence interval. The first is the one to rank by. A row of the design with a failed
    member is left out whole and counted in `rows_lost`; above 1% of rows, the indices are NaN.
    """
    result = open_result(result)
    if not is_probing(result):
        raise InputError(
            "result: it comes from a plain sweep, and indices need their own design. Run jmix "
            "sensitivity."
        )
    if not 0 < confidence < 1:
        raise InputError(
            f"confidence: got {confidence}. Give a number between 0 and 1, such as 0.95."
        )
    factors, method = (
        json.loads(result.attrs["factors"]),
        json.loads(result.attrs["spec"])["sensitivity"]["method"],
    )
    if (result["status"].values == Status.NOT_COMPUTED).any():
        raise InputError(
            "result: it is not finished. Run the same command again, or the remaining shards."
        )
    names = [name for name in named(result, "output") if result[name].ndim == 1]
    # Division by a variance of 0 leaves NaN, which is reported.
    with np.errstate(all="ignore"):
        found = [_estimate(result, name, method, factors) for name in names]
    reach = statistics.NormalDist().inv_cdf((1 + confidence) / 2)
    variables: dict[str, Any] = {}
    for index in found[0][0]:
        value, error = (
            np.array([estimates[index][part] for estimates, *_ in found]) for part in (0, 1)
        )
        for suffix, values in (
            ("", value),
            ("_low", value - reach * error),
            ("_high", value + reach * error),
        ):
            variables[index + suffix] = (("output", "factor"), values)
    variables["rows_lost"] = ("output", [lost for _, lost, _ in found])
    coordinates = {"output": names, "factor": [factor["name"] for factor in factors]}
    return xr.Dataset(
        variables, coordinates, {"method": method, "rows": found[0][2], "confidence": confidence}
    )


def _estimate(
    result: xr.Dataset, name: str, method: str, factors: list[Mapping[str, Any]]
) -> tuple[indices.Estimates, int, int]:
    """One output's estimates, the rows that were lost, and the rows in all."""
    length = {"sobol": len(factors) + 2, "morris": len(factors) + 1}.get(method, 1)
    values = result[name].values.astype(float).reshape(-1, length)
    whole = np.isfinite(values).all(axis=1)
    if method == "derivative":
        squares = np.concatenate(
            [_squared_slopes(block, name, factors) for block in blocks(result)]
        )
        whole &= np.isfinite(squares).all(axis=1)
    lost = int((~whole).sum())
    if lost > MOST_LOST * len(whole):
        values, whole = np.full_like(values, np.nan), np.ones_like(whole)

    if method == "sobol":
        estimates = indices.sobol(values[whole, 0], values[whole, 1], values[whole, 2:])
    elif method == "morris":
        factor, direction = (
            result[mark].values.reshape(-1, length)[whole, 1:]
            for mark in ("changed_factor", "direction")
        )
        effects = np.take_along_axis(
            np.diff(values[whole]) * direction / MORRIS_STEP, factor.argsort(axis=1), 1
        )
        estimates = indices.morris(effects, [len(each["entries"]) == 1 for each in factors])
    elif method == "derivative":
        estimates = indices.derivative_based(squares[whole] + 0 * values[whole], values[whole, 0])
    elif not np.ptp(values[whole]) > 0:
        estimates = {"prcc": (np.full(len(factors), np.nan),) * 2}
    else:
        first, kept = result.isel(member=slice(MOST_ROWS_RANKED)), whole[:MOST_ROWS_RANKED]
        inputs = [_entries(first[each["parameter"]], each)[kept] for each in factors]
        estimates = indices.partial_rank_correlation(inputs, values[:MOST_ROWS_RANKED][kept, 0])
    return estimates, lost, len(whole)


def _entries(array: xr.DataArray, factor: Mapping[str, Any]) -> np.ndarray:
    return array.values[:, *np.transpose(factor["entries"]).astype(int)].reshape(len(array), -1)


def _squared_slopes(block: xr.Dataset, name: str, factors: list[Mapping[str, Any]]) -> np.ndarray:
    block = block[
        [key for each in factors for key in (each["parameter"], f"d_{name}_d_{each['parameter']}")]
    ].load()
    columns = []
    for each in factors:
        (low, high), parameter = each["range"], each["parameter"]
        span = (
            _entries(block[parameter], each) * np.log(high / low)
            if each["logarithmic"]
            else high - low
        )
        columns.append(
            np.sum((_entries(block[f"d_{name}_d_{parameter}"], each) * span) ** 2, axis=1)
        )
    return np.stack(columns, axis=1)


def index_names(found: xr.Dataset) -> list[str]:
    return [str(name) for name in found.data_vars if f"{name}_low" in found]


def ranked(found: xr.Dataset, output: str) -> xr.Dataset:
    """One output's indices, from the strongest factor down."""
    own = found.sel(output=output)
    return own.isel(factor=np.argsort(-np.abs(own[index_names(found)[0]].values), kind="stable"))


def ranking(result: xr.Dataset) -> list[str]:
    """The lines that a summary gives to a sensitivity job."""
    if (result["status"].values == Status.NOT_COMPUTED).any():
        return ["The indices come once every member is computed."]
    found = sensitivity_indices(result)
    lines = [
        f"{_TITLES[found.attrs['method']]}.",
        f"From {found.attrs['rows']:,} rows, with 95% intervals.",
    ]
    for output in found["output"].values:
        lines += ["", *_table(ranked(found, output), str(output))]
    return lines


def _table(own: xr.Dataset, output: str) -> list[str]:
    names, lost, rows = index_names(own), int(own["rows_lost"]), own.attrs["rows"]
    if lost > MOST_LOST * rows:
        return [
            f"{output}: no indices, since {lost:,} of the rows have a failed member or no finite "
            "value. Narrow the ranges."
        ]
    if np.isnan(own[names[0]]).all() or not own[names[0]].any():
        return [f"{output}: no indices, since it does not vary."]

    def cell(name: str, place: int) -> str:
        value, low, high = (float(own[name + end][place]) for end in ("", "_low", "_high"))
        style = ".3g" if own.attrs["method"] == "morris" or name == "rms_slope" else "z.3f"
        return "" if np.isnan(value) else f"{value:{style}} [{low:{style}}, {high:{style}}]"

    factors = [str(factor) for factor in own["factor"].values]
    shown = range(min(len(factors), _MOST_FACTORS_SHOWN))
    lines = align(
        [
            [output, *(name.replace("_", " ") for name in names)],
            *([f"  {factors[i]}", *(cell(name, i) for name in names)] for i in shown),
        ]
    )
    lines += [f"  and {len(factors) - len(shown)} weaker factors"] * (len(factors) > len(shown))
    if "first_order" in own and "affinity" in factors:
        alone, total = (
            max(float(own[name].sel(factor="affinity")), 0) for name in ("first_order", "total")
        )
        lines.append(
            f"  Mixing explains {min(alone, 1):.0%} of the variance alone, and "
            f"{min(max(total, alone), 1):.0%} with its interactions."
        )
    size, reach = np.abs(own[names[0]].values), (own[names[0] + "_high"] - own[names[0]]).values
    # Factors far weaker than the strongest need no order among themselves.
    close = [
        f"{factors[a]} against {factors[b]}"
        for a, b in itertools.pairwise(shown[:5])
        if size[a] - reach[a] < size[b] + reach[b] and size[a] > 0.1 * size[0]
    ]
    lines += [
        f"  Warning: the intervals are too wide to rank {', '.join(close)}. Raise members in "
        "[design]."
    ] * bool(close)
    return lines + [f"  Warning: {lost:,} rows with a failed member are left out."] * bool(lost)
