"""Draws over all valid mixing and near a given one."""

import json
from unittest import mock

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jmix
from jmix.design.draws import Side, Valid
from jmix.kernel.exact import for_each
from jmix.outputs.r0_range import r0_range

VALID, NEAR = {"draws": "valid"}, {"draws": "near", "spread": 0.3}
CHAIN = np.eye(4, k=1) + np.eye(4, k=-1)


def study(affinity=VALID, mixing=None, members=512, **changes):
    model = {
        "kind": "sir",
        "population": [4000, 3000, 2000, 1000],
        "activity": [1, 2, 3, 4],
        "initial_prevalence": 0.01,
        "transmission": 0.8,
        "recovery": 1,
    }
    return {
        "model": model | changes,
        "mixing": mixing or {"kind": "general"},
        "vary": {"affinity": affinity},
        "design": {"members": members},
        "solve": {"until": 60},
        "record": {"outputs": ["r0", "overall_attack_rate", "initial_mixing"]},
    }


SHARE = np.array([4, 6, 6, 4]) / 20


def check_valid(result, share=SHARE):
    assert (result["status"] == 0).all()
    flows = share[:, None] * result["initial_mixing"].values
    assert flows.min() >= 0
    assert_allclose(flows, flows.swapaxes(1, 2), atol=1e-13)
    assert_allclose(flows.sum(axis=2), np.broadcast_to(share, flows.shape[:2]), rtol=1e-10)
    return flows


@pytest.mark.slow_except("2", "3", "7")
@pytest.mark.parametrize("groups", [2, 3, 7, 20])
def test_draws_cover_the_range_of_r0(groups):
    random = np.random.default_rng(100 + groups)
    populations = [
        (random.uniform(1, 10, groups), random.uniform(1, 20, groups)),
        (random.lognormal(0, 2, groups), random.lognormal(0, 1.5, groups)),
        (np.geomspace(1e6, 10, groups), np.geomspace(1, 100, groups)),
        (np.ones(groups), random.uniform(10, 10.5, groups)),
    ]
    for people, activity in populations:
        share = people * activity / (people @ activity)
        draws = Valid(Side(share, activity), Side(share, activity), True)
        preference = draws.sample(random.random((8192, draws.width(None))), None) + 1
        assert preference.min() >= 0
        assert_allclose(preference @ share, 1, atol=1e-11)
        root = np.sqrt(activity * share)
        r0 = np.linalg.eigvalsh(root[:, None] * preference * root)[:, -1]
        lowest, highest, proved, _ = r0_range(activity, share)
        assert proved
        place = (r0 - lowest) / (highest - lowest)
        assert place.min() > -0.002
        assert np.ptp(place) >= 0.95
        assert np.histogram(place.clip(0, 1), 10, (0, 1))[0].min() >= 0.01 * 8192


@pytest.mark.parametrize(("groups", "lowest"), [(2, 0.971), (5, 0.746), (16, 0.723)])
def test_the_range_of_r0_on_the_reference_populations(groups, lowest):
    activity = np.geomspace(1, 20, groups)
    supply = activity * np.geomspace(1000, 62.5, groups)
    assert_allclose(r0_range(0.15 * activity, supply / supply.sum())[:2], (lowest, 3), atol=0.005)


@pytest.mark.slow
def test_members_stay_valid_and_depend_on_their_index_alone(tmp_path):
    """The recovered leave, so the groups change in size."""
    whole = jmix.run(study())
    check_valid(whole)
    for shard in range(2):
        parts = jmix.run(study(), tmp_path / "r.zarr", shard=(shard, 2), chunk_size=73)
    assert_array_equal(parts["affinity"], whole["affinity"])
    assert_array_equal(parts["overall_attack_rate"], whole["overall_attack_rate"])
    summary = jmix.summarise(parts)
    assert "over all valid mixing" in summary
    assert "to 3.2. This sweep reached" in summary
    assert "only a part" not in summary
    assert "The recovered stop mixing" in summary
    # Proportionate mixing has R0 = beta sum(s c) / r.
    assert json.loads(parts.attrs["given_mixing"])["outputs"]["r0"] == pytest.approx(2)
    (star,) = jmix.plot_result(parts, "assortativity").axes[0].get_legend_handles_labels()[0]
    assert star.get_label() == "proportionate mixing"
    assert_allclose(star.get_xydata(), [[0, 2]], atol=1e-9)


@pytest.mark.slow
@pytest.mark.slow_except("5")
@pytest.mark.parametrize("groups", [2, 5, 16, 85])
def test_the_kernel_draws_what_numpy_does_to_the_last_bit(groups):
    random = np.random.default_rng(groups)
    share = random.uniform(0.2, 1, groups) * (np.arange(groups) != 2)
    side = Side(share / share.sum(), random.uniform(1, 20, groups))
    draws = Valid(side, side, True)
    unit = random.random((2**16 // groups**2 + 1, draws.width(None)))
    with mock.patch("jmix.design.draws.for_each", wraps=for_each) as kernel:
        in_halves = [draws.sample(half, None) for half in np.array_split(unit, 2)]
        assert not kernel.called
        assert_array_equal(draws.sample(unit, None), np.concatenate(in_halves))
        assert kernel.called


def test_the_summary_says_that_a_box_reaches_only_a_part():
    summary = jmix.summarise(jmix.run(study({"uniform": [0, 1]})))
    assert "only a part of that range" in summary
    assert 'draws = "valid"' in summary


def test_draws_near_a_mixing():
    contacts = np.diag([2.0, 2, 2, 2]) + 2 * CHAIN
    mixing = {"kind": "observed", "contacts": contacts * 1000 / [[4000], [3000], [2000], [1000]]}
    given = contacts / contacts.sum()
    flows = check_valid(jmix.run(study(NEAR, mixing)))
    assert not flows[:, given == 0].any()
    logs = np.log(flows[:, given > 0] / given[given > 0])
    assert np.abs(logs.mean(axis=0)).max() < 0.05
    assert 0.05 < logs.std(axis=0).min() <= logs.std(axis=0).max() < 0.3
    still = check_valid(jmix.run(study(NEAR | {"spread": 0}, mixing, 2)))
    assert_allclose(still[1], given, atol=1e-14)
    check_valid(jmix.run(study(NEAR | {"spread": 5}, mixing)))


@pytest.mark.parametrize("affinity", [VALID, NEAR])
def test_draws_keep_to_the_links(affinity):
    links = CHAIN + np.diag([1, 0, 0, 1])
    flows = check_valid(jmix.run(study(affinity, {"kind": "connected", "links": links})))
    assert not flows[:, links == 0].any()
    if affinity is VALID:
        # One number fixes all flows along this chain: the first group's with itself, from 0 to 0.2.
        assert np.ptp(flows[:, 0, 0]) > 0.19


@pytest.mark.slow_except("affinity1")
@pytest.mark.parametrize("affinity", [VALID, NEAR])
def test_two_sexes(affinity):
    model = {
        "kind": "two_sex_sir",
        "male_population": [100, 900],
        "female_population": [50, 250, 700],
        "male_activity": [11, 1],
        "female_activity": [16, 2, 1],
        "initial_prevalence": 0.01,
        "male_to_female": 0.5,
        "female_to_male": 0.5,
        "male_recovery": 1,
        "female_recovery": 1,
    }
    result = jmix.run(study(affinity, {"kind": "ross"}) | {"model": model})
    assert (result["status"] == 0).all()
    flows = np.array([[0.55], [0.45]]) * result["initial_mixing"].values
    assert_allclose(flows.sum(axis=1), np.broadcast_to([0.4, 0.25, 0.35], (512, 3)), atol=1e-12)
    if affinity is VALID:
        assert flows[:, 0, 0].min() < 0.01 < 0.39 < flows[:, 0, 0].max()


def test_mixing_is_one_factor_of_sensitivity():
    spec = study(members=256)
    spec["vary"]["initial_prevalence"] = {"uniform": [0.001, 0.01]}
    total = jmix.sensitivity_indices(jmix.run_sensitivity(spec, by_entry=True))["total"]
    assert total.sel(output="r0").to_series().to_dict() == pytest.approx(
        {"affinity": 1, "initial_prevalence": 0}, abs=0.15
    )


STAR = {"kind": "connected", "links": [[0, 1, 1, 1], *[[1, 0, 0, 0]] * 3]}


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (study(mixing=STAR), r"links: no draw can keep.*\{1, 2, 3\}.*Add links"),
        (study({"draws": "near"}), "need a spread"),
        (study(NEAR), "no mixing to draw near"),
        (study(VALID | {"spread": 1}), "spread belongs with"),
        (study() | {"vary": {"recovery": VALID}}, "draws are of the whole mixing"),
        (study() | {"design": {"kind": "grid", "points": 3}}, "has no grid"),
        (
            study() | {"vary": {"affinity": VALID, "affinity[0, 1]": {"uniform": [0, 1]}}},
            "cannot vary too",
        ),
    ],
)
def test_what_is_refused(spec, message):
    with pytest.raises(jmix.InputError, match=message):
        jmix.run(spec)
