"""The manual's examples run, its links lead somewhere, and its references are whole."""

import dataclasses
import doctest
import importlib
import re
import runpy
import shlex
from pathlib import Path

import jax
import numpy as np
import pytest
from reference import ROOT

import jmix
from jmix import kinds

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page(page, cli, monkeypatch):
    """Blocks marked `console` set up or benchmark, and are not run here."""
    text, names = page.read_text(), {}
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        assert language in ("python", "toml", "sh", "console")
        if language == "python":
            with jax.enable_x64(False):
                exec(block, names)
        elif language == "toml":
            Path(block.split()[1]).write_text(block)
        for program, *arguments in map(shlex.split, block.splitlines() if language == "sh" else ()):
            if program == "jmix":
                code, _, err = cli(*arguments)
                assert code == 0, err
            else:
                monkeypatch.setattr("sys.argv", arguments)
                runpy.run_path(str(ROOT / arguments[0]), run_name="__main__")
                assert Path(f"{arguments[1]}.png").exists()
    for file, _, heading in (link.partition("#") for link in re.findall(r"\]\((.*?)\)", text)):
        target = page.parent / file if file else page
        assert target.exists(), file
        if heading:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert heading in [
                re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings
            ]


def test_the_docstrings_examples():
    modules = {getattr(jmix, name).__module__ for name in jmix.__all__}
    with jax.enable_x64(False), np.printoptions(precision=4):
        results = [
            doctest.testmod(importlib.import_module(name), optionflags=doctest.ELLIPSIS)
            for name in modules
        ]
    assert sum(result.attempted for result in results) > 10
    assert not any(result.failed for result in results)


def test_the_references_name_everything():
    python, spec = ((ROOT / "docs" / name).read_text() for name in ("python.md", "spec.md"))
    assert [name for name in jmix.__all__ if f"`{name}`" not in python] == []
    for known in (kinds.MODELS, kinds.MIXINGS, kinds.TWO_SEX_MIXINGS, kinds.DISTRIBUTIONS):
        keys = {
            re.sub("^(fe)?male_(?!to|births)", "", field.name)
            for kind in known.values()
            for field in dataclasses.fields(kind)
        }
        assert [
            name for name in [*known, *keys - {"mixing", "interventions"}] if f"{name}`" not in spec
        ] == []


@pytest.mark.parametrize("name", [path.stem for path in sorted((ROOT / "sweeps").glob("*.toml"))])
def test_an_example_study_can_be_copied_and_run(cli, name):
    assert name in cli("examples")[1]
    assert cli("examples", name)[0] == 0
    # Its first members stand for all.
    result = jmix.run(f"{name}.toml", "r.zarr", shard=(0, 10**9), chunk_size=8)
    assert (result["status"][:8] == 0).any()
    Path(f"{name}.toml").write_text("edited")
    assert "differs from the example" in cli("examples", name)[2]
