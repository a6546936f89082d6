import json

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from reference import core_spec

import jmix
from jmix.report import summary

SPEC = core_spec(vary={"affinity": {"uniform": [-1.5, 1]}}, design={"members": 300})


def test_a_result_opens_with_plain_xarray(tmp_path):
    jmix.run(SPEC, tmp_path / "r.zarr", chunk_size=64)
    result = xr.open_zarr(tmp_path / "r.zarr")
    assert next(iter(result.dims)) == "member"
    assert result["affinity"].dims == ("member", "group", "partner_group")
    assert result["group"].values.tolist() == ["core", "rest"]
    meanings = dict(
        zip(result.status.flag_values, result.status.flag_meanings.split(), strict=True)
    )
    assert {meanings[code] for code in result["status"].values} == {"success", "invalid_mixing"}
    assert (np.isnan(result["r0"]) == (result["status"] != 0)).all()
    assert result.attrs["format_version"] == 1
    assert {"jmix", "jax"} <= json.loads(result.attrs["versions"]).keys()
    assert "CPU" in result.attrs["device"]
    # The stored spec is whole: it alone makes the same result.
    xr.testing.assert_equal(jmix.run(json.loads(result.attrs["spec"])), result.load())


def test_any_selection_reads_as_it_does_through_zarr(tmp_path):
    ours = jmix.run(SPEC, tmp_path / "r.zarr", chunk_size=64, shard=(0, 2))
    theirs = xr.open_zarr(tmp_path / "r.zarr", chunks=None)
    paired = {name: xr.DataArray([1, 0, 1], dims="pair") for name in ("member", "group")}
    members = [-1, 64, slice(None), slice(0), slice(60, 260), slice(None, None, -7), [], [3] * 64]
    groups = [{}, {"group": 1}, {"group": 0, "partner_group": [1, 0]}]
    chosen = [{"member": m} | g for m in [*members, [299, 5, 5, 130, -170]] for g in groups]
    for selection in [*chosen, paired]:
        xr.testing.assert_equal(ours.isel(selection), theirs.isel(selection))
    ours["r0"][0] = 7
    assert ours["r0"][0] == 7 != theirs["r0"][0]


def test_members_not_yet_computed_never_read_as_solved(tmp_path):
    part = jmix.run(SPEC, tmp_path / "r.zarr", chunk_size=100, shard=(1, 3))
    waiting = np.r_[0:100, 200:300]
    assert (part["status"][waiting] == -1).all()
    assert np.isnan(part["r0"][waiting]).all()
    assert (part["status"][100:200] >= 0).all()
    assert "200 not computed" in jmix.summarise(tmp_path / "r.zarr")


def test_sweeps_are_float64_whatever_jax_is_set_to():
    import jax

    with jax.enable_x64(False):
        narrow = jmix.run(SPEC)
    xr.testing.assert_equal(narrow, jmix.run(SPEC))


def figures(text, name):
    (line,) = [line for line in text.splitlines() if line.startswith(name + " ")]
    return [float(cell.replace(",", "")) for cell in line.split()[1:]]


def test_the_summary_gives_the_results_own_figures():
    result = jmix.run(SPEC, chunk_size=64)
    text, solved = jmix.summarise(result), result["status"].values == 0
    r0 = result["r0"].values[solved]
    assert_allclose(
        figures(text, "r0"),
        np.quantile(r0, [0, 0.05, 0.5, 0.95, 1], method="inverted_cdf"),
        rtol=1e-3,
    )
    assert_allclose(
        figures(text, "final_infected[rest]")[-1], result["final_infected"][:, 1].max(), rtol=1e-3
    )
    assert f"R0 > 1 in {100 * np.mean(r0 > 1):.1f}%" in text
    assert f"{300 - solved.sum()} invalid mixing" in text


def test_quantiles_of_a_large_result_come_from_a_fair_sample(monkeypatch):
    monkeypatch.setattr(summary, "MOST_MEMBERS_SORTED", 4000)
    result = jmix.run(
        core_spec(
            vary={"transmission": {"uniform": [0, 1], "points": 50_000}}, record={"outputs": ["r0"]}
        )
    )
    text = jmix.summarise(result)
    assert "random sample" in text
    assert_allclose(
        np.divide(figures(text, "r0"), 2 * 1.22149415), [0, 0.05, 0.5, 0.95, 1], atol=0.025
    )


def test_a_result_too_large_for_memory_is_refused():
    spec = SPEC | {"design": {"members": 2**32}, "record": {"outputs": ["mixing"], "times": 1000}}
    with pytest.raises(ValueError, match=r"members: .* memory"):
        jmix.run(spec)
