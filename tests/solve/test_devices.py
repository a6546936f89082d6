"""What can be shown of the GPU path without a GPU."""

import os
import re
import runpy
import subprocess
import sys

import jax
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from reference import CORE, ROOT, core_spec

import jmix
from jmix import kinds
from jmix.solve import blocks, engines
from jmix.spec.resolve import load_study

SEXES = {
    f"{sex}_{key}": value
    for sex in ("male", "female")
    for key, value in {"population": [300, 900], "activity": [9, 2], "recovery": 1}.items()
}
SEXES |= {
    "mixing": jmix.TwoSexGeneral(np.eye(2)),
    "male_to_female": 3,
    "female_to_male": 2,
    "initial_prevalence": 0.01,
    "female_choice": 0.5,
}
EPIDEMIC = ["r0", "endemic_prevalence", "peak_prevalence"]
SEIR = runpy.run_path(str(ROOT / "sweeps/seir.py"))["SEIR"]
MODELS = [
    (jmix.SIS(mixing=jmix.Connected(np.ones((2, 2)), np.eye(2)), **CORE), EPIDEMIC, "affinity"),
    (
        jmix.SIR(
            mixing=jmix.General(np.eye(2)),
            **CORE,
            interventions=[jmix.Intervention(1, set={"recovery": 3})],
        ),
        EPIDEMIC[::2],
        None,
    ),
    (jmix.TwoSexSIS(**SEXES), EPIDEMIC[::2], "affinity"),
    (jmix.TwoSexSIR(**SEXES), ["final_prevalence"], "affinity"),
    (jmix.Pairs(**SEXES, dissolution=5), EPIDEMIC[::2], "affinity"),
    (
        SEIR(
            mixing=jmix.Preferred(0.5),
            population=[9, 5],
            activity=2,
            transmission=1,
            incubation=1,
            recovery=1,
        ),
        EPIDEMIC[::2],
        "fraction",
    ),
    (
        jmix.Marriage(
            male_population=9,
            female_population=5,
            pairing=1,
            dissolution=1,
            removal=1,
            recruitment=1,
        ),
        ["final_pairs"],
        None,
    ),
    (
        jmix.AgePairs(
            mixing=jmix.Ross(),
            max_age=9,
            classes=3,
            pairing=1,
            dissolution=1,
            male_removal=1,
            female_removal=1,
            fertility=1,
        ),
        ["growth_rate", "final_growth"],
        "pairing",
    ),
    (
        jmix.Mating(mixing=jmix.Dominance(1, 0, 1), allele_frequency=0.1, initial_recessive=0.01),
        ["final_recessive_homozygotes"],
        None,
    ),
    (
        jmix.Individuals(population=[9], seeking=0.1, dissolution=0.1, tolerance=1),
        ["final_correlation"],
        None,
    ),
    (
        jmix.TwoSexIndividuals(
            male_population=[9],
            female_population=[9],
            male_seeking=0.1,
            female_seeking=0.1,
            male_dissolution=0.1,
            female_dissolution=0.1,
        ),
        ["final_correlation"],
        None,
    ),
]


def host_work(function, *args):
    """The calls that leave the device, in the function as it is lowered for CUDA."""
    traced = function.trace(*args)
    if callbacks := set(re.findall(r"\b(?:pure|io|debug)_callback\b", str(traced.jaxpr))):
        return callbacks
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    calls = set(re.findall(r"custom_call @([\w.$]+)", text)) | set(
        re.findall(r"stablehlo\.(send|recv|infeed|outfeed)", text)
    )
    return {call for call in calls if not re.match(r"cu(solver|blas)?_|Sharding", call)}


def test_the_check_sees_a_callback():
    assert host_work(jax.jit(lambda x: jax.pure_callback(np.sin, x, x)), np.ones(3))
    assert {type(model) for model, *_ in MODELS} >= set(kinds.MODELS.values())


@pytest.mark.parametrize(
    ("model", "outputs", "parameter"), MODELS, ids=lambda case: type(case).__name__
)
def test_every_model_and_its_gradient_lower_for_cuda_with_no_host_work(
    model, outputs, parameter, monkeypatch
):
    monkeypatch.setattr("jmix.spec.resolve._check_start", lambda study: None)
    record = (
        {"gradients": outputs, "with_respect_to": parameter and [parameter]}
        if model.differentiable
        else {"outputs": outputs}
    )
    study = load_study(
        {"model": model, "solve": {"until": 3, "backend": "diffrax"}, "record": record}
    )
    for engine, ensemble in study.recorder.work({}):
        # The implicit method is the same for every model, so one stands for all.
        stiff = engine.attempts[-1:] if isinstance(model, jmix.Marriage) else ()
        for runner in (attempt.runner for attempt in (engine.attempts[0], *stiff)):
            assert not host_work(runner.function, ensemble.arrays, 1, runner.size)


def test_auto_takes_diffrax_when_jax_has_a_gpu(monkeypatch):
    monkeypatch.setattr(engines, "platform", lambda: "gpu")
    study = load_study(core_spec())
    assert study.recorder.engine({}).backend == "diffrax"
    assert "JAX has a GPU" in study.recorder.engine({}).reason


SPEC = core_spec(
    vary={"affinity": {"uniform": [0, 1]}},
    design={"members": 600},
    solve={"until": 10, "backend": "diffrax"},
)


def test_several_devices_each_take_chunks_and_agree_with_one(tmp_path):
    program = f"""
import jax, jmix
from jmix.spec.study import Study
compute, used = Study.compute, set()
def noting(*args):
    used.add(jax.numpy.zeros(()).device.id)
    return compute(*args)
Study.compute = noting
jmix.run({SPEC!r}, {str(tmp_path / "r.zarr")!r}, chunk_size=50)
assert used == {{0, 1}}, used
"""
    done = subprocess.run(
        [sys.executable, "-c", program],
        env=os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_DISABLE_MOST_OPTIMIZATIONS": "1"},
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.returncode == 0, done.stderr
    xr.testing.assert_equal(xr.open_zarr(tmp_path / "r.zarr"), jmix.run(SPEC))


def test_running_out_of_device_memory_halves_the_block_and_goes_on():
    def doubled(arrays, count, size):
        return {"twice": 2 * arrays[0]}

    runner, sizes = blocks.Compiled(doubled, 64), []
    function = runner.function

    def small_device(arrays, count, size):
        sizes.append(size)
        if size > 16:
            raise jax.errors.JaxRuntimeError(
                "RESOURCE_EXHAUSTED: Out of memory while trying to allocate"
            )
        return function(arrays, count, size)

    runner.function = small_device
    assert_allclose(
        runner(engines.Ensemble.of(0.0, np.arange(100.0)), 1)["twice"], 2 * np.arange(100)
    )
    assert sizes[:4] == [64, 32, 16, 16]


def test_float32_meets_its_own_tolerances_and_refuses_tighter_ones():
    narrow = jmix.run(SPEC | {"solve": {"until": 10, "precision": "float32"}})
    assert narrow["final_infected"].dtype == np.float32
    for name in ("r0", "final_infected"):
        assert_allclose(narrow[name], jmix.run(SPEC)[name], rtol=2e-3, atol=1e-3)
    with pytest.raises(ValueError, match="float32 cannot work to 1e-08"):
        jmix.run(SPEC | {"solve": {"until": 10, "precision": "float32", "rtol": 1e-8}})


def test_the_doctor_checks_each_device_and_notices_an_unseen_gpu(cli, tmp_path, monkeypatch):
    (tmp_path / "nvidia-smi").write_text("#!/bin/sh\necho 'GPU 0: Mock 9000 (UUID: GPU-0)'\n")
    (tmp_path / "nvidia-smi").chmod(0o755)
    monkeypatch.setenv("PATH", str(tmp_path), prepend=os.pathsep)
    code, out, _ = cli("doctor")
    assert (code, out.count(": ok:")) == (0, 3)
    assert "Mock 9000, which JAX does not see" in out
    monkeypatch.setattr("jmix.cli.doctor._EXPECTED", np.ones((2, 3)))
    assert cli("doctor")[0] == 1
