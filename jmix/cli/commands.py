"""The commands and their options."""

import re
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

import jmix

app = typer.Typer(
    help="How much does an epidemic depend on who mixes with whom?",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)

Spec = Annotated[Path, Argument(help="A TOML file that describes the study.")]
Result = Annotated[Path, Argument(help="A result's folder.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace what is there already.")]
Shard = Annotated[str, Option(metavar="K/N", help="Compute only part K of N. K counts from 0.")]
ChunkSize = Annotated[int | None, Option(help="Members to make, solve and write at a time.")]


def _version(asked: bool) -> None:
    if asked:
        import importlib.metadata

        print(f"jmix {importlib.metadata.version('jmix')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, Option("--version", callback=_version, help="Print the version.")
    ] = False,
) -> None:
    pass


def _shard(text: str) -> tuple[int, int]:
    if not (found := re.fullmatch(r"(\d+)/(\d+)", text.strip())):
        raise jmix.InputError(
            f"--shard: got {text!r}. Give K/N, such as 0/8 for the first of eight."
        )
    return int(found[1]), int(found[2])


@app.command()
def run(
    spec: Spec,
    out: Annotated[Path, Option(help="The result's folder, such as result.zarr.")],
    overwrite: Overwrite = False,
    shard: Shard = "0/1",
    chunk_size: ChunkSize = None,
) -> None:
    """Run a sweep, or finish one that was stopped."""
    result = jmix.run(
        spec, out, overwrite=overwrite, shard=_shard(shard), chunk_size=chunk_size, progress=True
    )
    print(f"{jmix.summarise(result)}\nThe result is in {out}")


@app.command()
def show(result: Result) -> None:
    """Print the summary of a result, finished or not."""
    print(jmix.summarise(result))


@app.command()
def plot(
    result: Result,
    out: Annotated[
        Path | None, Option(help="A .png, .svg or .pdf file. Default: beside the result.")
    ] = None,
    kind: Annotated[
        str, Option(help="overview, trajectories, inputs, assortativity or matrices.")
    ] = "overview",
    output: Annotated[list[str] | None, Option(help="An output to draw. May be repeated.")] = None,
) -> None:
    """Draw a result."""
    from jmix.plot.canvas import check_picture_name, save

    if out is None:
        folder = result if result.name not in ("", "..") else result.resolve()
        out = folder.with_name(f"{folder.name.removesuffix('.zarr')}_{kind}.png")
    check_picture_name(out)
    save(jmix.plot_result(result, kind, outputs=output), out)
    print(f"The picture is in {out}")
