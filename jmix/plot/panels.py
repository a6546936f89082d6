"""Single panels, each drawn on axes that the caller gives."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, Normalize

from jmix.plot.canvas import COLOURS

Series = Float[np.ndarray, "member"]
_MOST_TICKS = 16


def words(name: object) -> str:
    """A variable's name as an axis label."""
    head, bracket, tail = str(name).partition("[")
    return ("R0" if head == "r0" else head.replace("_", " ")) + bracket + tail


def bands(axes: Axes, array: xr.DataArray) -> None:
    """A trajectory's median and quantile bands over members; by group if there are few."""
    time, extra = array["time"].values, [dim for dim in array.dims if dim not in ("member", "time")]
    label, curves = words(array.name), {"": array}
    if len(extra) == 1 and array.sizes[extra[0]] <= len(COLOURS) - 2:
        curves = {str(group): array.sel({extra[0]: group}) for group in array[extra[0]].values}
    elif len(extra) == 2:
        own = np.diagonal(array.values, axis1=-2, axis2=-1).mean(axis=-1)
        label, curves = f"{label}: mean of the diagonal", {"": xr.DataArray(own)}
    elif extra:
        label, curves = f"{label}, all groups", {"": array.sum(extra)}
    many = array.sizes["member"] > 1
    spans = [(0, 1, "all"), (0.05, 0.95, "5% to 95%"), (0.25, 0.75, "25% to 75%")] if many else []
    legend: list[tuple[Any, str]] = []
    for colour, (group, curve) in zip(COLOURS, curves.items(), strict=False):
        for depth, (low, high, name) in enumerate(spans[1:2] if group else spans):
            limits = np.nanquantile(curve.values, [low, high], axis=0)
            band = axes.fill_between(
                time, *limits, color=colour, alpha=0.12 + 0.12 * depth, linewidth=0
            )
            legend += [] if group else [(band, name)]
        (line,) = axes.plot(time, np.nanmedian(curve.values, axis=0), color=colour)
        legend += [(line, group or "median")] if group or many else []
    if legend:
        title = "median, 5% to 95%" if many and "" not in curves else None
        axes.legend(
            *zip(*legend[:: 1 if title else -1], strict=True),
            title=title,
            frameon=True,
            edgecolor="none",
        )
    axes.set(xlabel="time", ylabel=label, xlim=(time[0], time[-1]) if len(time) > 1 else None)
    axes.set_ylim(bottom=min(0, np.nanmin(array.values)))


def scatter(axes: Axes, x: tuple[str, Series], y: tuple[str, Series]) -> None:
    """One point for each member, and the median in slices of x."""
    (x_name, xs), (y_name, ys) = x, y
    xs, ys = xs[np.isfinite(ys)], ys[np.isfinite(ys)]
    few = len(xs) < 200
    axes.scatter(
        xs, ys, s=14 if few else 5, alpha=0.9 if few else 0.3, linewidths=0, rasterized=True
    )
    if not few:
        levels = np.unique(xs)
        slices = (
            [np.flatnonzero(xs == level) for level in levels]
            if len(levels) <= 24
            else np.array_split(np.argsort(xs), 12)
        )
        medians = np.array([(np.median(xs[part]), np.median(ys[part])) for part in slices])
        axes.plot(*medians.T, color=COLOURS[1])
    # A range that spans decades and crowds at its low end was drawn from a logarithmic one.
    if xs.min() > 0 and xs.max() > 30 * xs.min() and np.median(xs) < 0.2 * xs.max():
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter("{x:g}")
        axes.xaxis.set_minor_formatter("")
    if y_name == "r0" and ys.min() < 1 < ys.max():
        axes.axhline(1, color="0.3", linewidth=0.8, linestyle=":")
    axes.set(xlabel=words(x_name), ylabel=words(y_name))


def heat_map(
    axes: Axes, matrix: xr.DataArray, title: str, limits: Sequence[float] | None = None
) -> None:
    """A matrix as it is written, with row 0 on top. Signed values get a diverging scale."""
    values = matrix.values
    low, high = limits if limits is not None else (np.nanmin(values), np.nanmax(values))
    if low < -1e-9:
        colours, scale = "RdBu_r", CenteredNorm(0, max(-low, high))
    else:
        colours, scale = "viridis", Normalize(0, high or 1)  # type: ignore[assignment]
    image = axes.imshow(
        values, cmap=colours, norm=scale, aspect="equal" if len(set(values.shape)) == 1 else "auto"
    )
    axes.figure.colorbar(image, ax=axes, shrink=0.75)
    for axis, dim in zip((axes.yaxis, axes.xaxis), matrix.dims, strict=True):
        labels = [str(label) for label in matrix[dim].values]
        step = -(-len(labels) // _MOST_TICKS)
        step = step if step < 4 else -(-step // 5) * 5
        shown = [label if len(label) <= 18 else label[:17] + "\u2026" for label in labels[::step]]
        crowded = axis is axes.xaxis and sum(len(label) + 1 for label in shown) > 24
        axis.set_ticks(range(0, len(labels), step), shown, rotation=90 if crowded else 0)
        axis.set_label_text(words(dim).replace("partner ", "partner's "))
    reach = max(abs(low), high)
    if max(values.shape) <= 6 and 0.005 < reach < 1000:
        digits = 3 if reach < 0.2 else 2 if reach < 10 else 0
        for (row, column), value in np.ndenumerate(values):
            if not np.isnan(value):
                dark = np.dot(image.cmap(scale(value))[:3], (0.3, 0.6, 0.1)) < 0.5
                text = f"{value:z.{digits}f}".removeprefix("0" * (digits == 3))
                axes.text(
                    column, row, text, ha="center", va="center", size=7, color="w" if dark else "k"
                )
    axes.set_title(title)
    axes.spines[:].set_visible(False)
