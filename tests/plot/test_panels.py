import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose

from jmix.plot.canvas import canvas
from jmix.plot.panels import bands


def drawn(values, *dims):
    with canvas(4, 3) as figure:
        axes = figure.subplots()
        bands(axes, xr.DataArray(values, dims=("member", "time", *dims), name="share"))
    return np.array([line.get_ydata() for line in axes.lines]).T


@pytest.mark.parametrize("groups", [1, 6, 7, 85])
def test_each_group_has_its_own_median(groups):
    values = np.random.default_rng(0).random((9, 4, groups))
    assert_allclose(drawn(values, "group"), np.median(values, axis=0))


def test_a_matrix_is_drawn_by_its_entries():
    values = np.random.default_rng(0).random((9, 4, 3, 3))
    median = np.median(values, axis=0)
    assert_allclose(drawn(values, "group", "partner_group"), median[:, range(3), range(3)])
    assert_allclose(drawn(values, "stage", "group"), median.reshape(4, 9))
