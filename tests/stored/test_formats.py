"""Results and fits as earlier releases stored them. These files are never written again."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import reference
import xarray as xr
from numpy.testing import assert_allclose

import jmix

HERE = Path(__file__).parent


def test_a_result_of_format_1_opens_whole_and_can_be_finished(tmp_path):
    folder = shutil.copytree(HERE / "result_1.zarr", tmp_path / "r.zarr")
    result = xr.open_zarr(folder)
    assert result.attrs["format_version"] == 1
    assert result["status"].values.tolist() == [0, 0, 3, -1]
    assert_allclose(result["r0"], [1.22149415, 0.86309524, np.nan, np.nan], atol=1e-8)
    assert_allclose(result["d_r0_d_transmission"], 2 * result["r0"])
    assert_allclose(
        result["infected"].sel(time=10, group="core")[:2], [314.735970, 1.969006], atol=1e-6
    )
    assert "1 invalid mixing" in jmix.summarise(folder)
    assert jmix.plot_result(folder, "matrices").axes
    assert_allclose(
        jmix.run(json.loads(result.attrs["spec"]), folder)["r0"][3], 0.86309524, atol=1e-8
    )


def test_a_fit_of_format_1_opens_whole():
    fit = jmix.load_fit(HERE / "fit_1")
    (survey,) = fit.surveys
    supply = survey.population * survey.table.sum(axis=1) / survey.participants
    assert_allclose(
        reference.deviance(survey.table, reference.mixing(fit.affinity.values, supply)),
        fit.deviance,
    )
    assert_allclose(fit.intervals()["mixing"][0], jmix.read_table(HERE / "fit_1/mixing_low.csv"))
    assert (len(fit.draws()), len(fit.draws("bootstrap"))) == (3, 20)


@pytest.mark.parametrize(
    ("name", "file", "read"),
    [("result_1.zarr", "zarr.json", jmix.summarise), ("fit_1", "report.json", jmix.load_fit)],
)
def test_a_newer_format_is_refused(tmp_path, name, file, read):
    path = shutil.copytree(HERE / name, tmp_path / name) / file
    path.write_text(path.read_text().replace('"format_version": 1', '"format_version": 2'))
    with pytest.raises(ValueError, match="newer than this jmix"):
        read(path.parent)
