"""Redraws figures of the source papers:  python docs/gallery.py [NAME ...] [--out FOLDER]"""

import argparse
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jmix
from jmix.plot.canvas import COLOURS, Figure, canvas, save

CORE = {
    "population": [2000, 18000],
    "activity": [7, 1],
    "initial_prevalence": 0.01,
    "transmission": 0.5,
    "recovery": 2.0,
    "removal": 0.04,
    "infected_removal": 0.1,
}


def preference(figure: Figure) -> None:
    share = np.linspace(0.005, 0.995, 199)
    supply = np.c_[share, 1 - share]
    families = {
        "the extremes": {
            "most disassortative": jmix.MostDisassortative(),
            "proportionate": jmix.Proportionate(),
            "assortative": jmix.Preferred(1),
        },
        "preferred mixing": {
            f"f = {f}": jmix.Preferred(f) for f in ([0.2, 0.2], [0.2, 0.8], [0.9, 0.5])
        },
        "phi = [[0, a], [a, 0]]": {f"a = {a}": jmix.TwoLevel(0, a) for a in (1, 0.7, 0.4)},
    }
    for axes, (title, mixings) in zip(
        figure.subplots(1, 3, sharey=True), families.items(), strict=True
    ):
        for label, mixing in mixings.items():
            axes.plot(
                share,
                jmix.preference(jax.jit(jax.vmap(mixing.matrix))(supply), supply)[:, 0, 1],
                label=label,
            )
        axes.set(
            title=title,
            xlabel="share of the first group",
            ylabel="preference psi",
            ylim=(-0.1, 2.8),
        )
        axes.legend()


def surface(figure: Figure) -> None:
    a, c = np.meshgrid(*[np.linspace(0, 1, 201)] * 2)
    axes = figure.subplots()
    levels = axes.contourf(
        a, c, jmix.proportionate_affinity(np.stack([a, c], -1))[..., 0, 1], np.linspace(0, 1, 11)
    )
    figure.colorbar(levels, label="phi[0, 1] on the surface")
    axes.set(xlabel="phi[0, 0]", ylabel="phi[1, 1]", aspect=1)


def core_group(figure: Figure) -> None:
    model = jmix.SIS(mixing=jmix.Preferred(0), **CORE)
    result = jmix.run_ensemble(
        model, {"fraction": [1, 0.5, 0]}, 30, outputs=["infected", "r0", "preference"], times=301
    )
    for member, axes in enumerate(figure.subplots(1, 3, sharey=True)):
        own = result.isel(member=member)
        axes.plot(own["time"], own["infected"], label=["core", "rest"])
        axes.plot(own["time"], own["infected"].sum("group"), ":k", label="both")
        axes.set(
            title=f"psi = {own['preference']:.1f}, R0 = {own['r0']:.2f}",
            xlabel="time",
            ylabel="infected",
        )
    axes.legend()


def stability(figure: Figure) -> None:
    first, second = np.meshgrid(*[np.linspace(0, 4.2, 800)] * 2)
    for axes, y in zip(figure.subplots(1, 3, sharey=True), (0.25, 0.5, 0.75), strict=True):
        stable = jmix.two_group_stable(np.stack([first, second], -1), [[0.5, 0.5], [1 - y, y]])
        axes.contourf(first, second, stable, [0.5, 1.5], colors=COLOURS[5])
        axes.text(0.15, 0.25, "stable")
        axes.set(
            title=f"p[0, 0] = 0.5, p[1, 1] = {y}",
            xlabel="R0 of the first group alone",
            ylabel="R0 of the second alone",
        )


def neighbourhood(figure: Figure) -> None:
    partner = np.linspace(0, 30, 601)
    for axes, (k, c) in zip(
        figure.subplots(1, 3), [(0.1, 0.5), (0.5, 0.1), (0.25, 1)], strict=True
    ):
        for own in (1, 5, 10):
            density = jmix.mixing_density(
                lambda r, s, c=c: c / 2 * jnp.exp(-c * jnp.abs(r - s)),
                jmix.Exponential(1 / k),
                own,
                partner,
            )
            axes.plot(partner, density, label=f"own activity {own}")
        axes.plot(partner, k**2 * partner * np.exp(-k * partner), ":k", label="proportionate")
        axes.set(title=f"k = {k}, c = {c}", xlabel="partner's activity", ylabel="density p")
    axes.legend()


def ridge(figure: Figure) -> None:
    levels = np.linspace(0.05, 14, 100)
    cases = [(mean, ridge) for mean in (2, 8) for ridge in ((0.3, -0.6), (0.05, -0.08))]
    for axes, (mean, (c1, c2)) in zip(figure.subplots(1, 4, sharey=True), cases, strict=True):

        def affinity(r: jax.Array, s: jax.Array, c1: float = c1, c2: float = c2) -> jax.Array:
            return jnp.exp(-c1 * (r**2 + s**2) - c2 * r * s)

        density = jmix.mixing_density(
            affinity, jmix.Lognormal(mean, 0.5, 2), levels[:, None], levels
        )
        figure.colorbar(axes.pcolormesh(levels, levels, density, rasterized=True), ax=axes)
        axes.set(
            title=f"p: mean {mean}, c = ({c1}, {c2})",
            xlabel="partner's activity",
            ylabel="own activity",
        )


def five_groups(figure: Figure) -> None:
    activity = [1, 2, 3, 8, 20]
    model = jmix.SIS(
        mixing=jmix.TwoLevel(0.8, 0.2),
        population=[1000, 500, 250, 125, 62],
        activity=activity,
        recruitment=[5, 4, 3, 2, 1],
        removal=0.01,
        initial_prevalence=0,
        transmission=0,
        recovery=1,
    )
    result = jmix.run_ensemble(model, {}, 500, outputs="mixing", times=251)
    axes = figure.subplots()
    axes.plot(result["time"], np.diagonal(result["mixing"][0], axis1=1, axis2=2), label=activity)
    axes.set(xlabel="time", ylabel="partners from one's own group, p[i, i]")
    figure.legend(title="activity", loc="outside right center")


def individuals(figure: Figure) -> None:
    sex = {
        "population": [250, 150, 100],
        "seeking": [0.1, 0.3, 0.8],
        "dissolution": [0.1, 0.2, 0.3],
    }
    model = jmix.TwoSexIndividuals(
        **{f"{who}_{key}": value for who in ("male", "female") for key, value in sex.items()}
    )
    tolerances = np.geomspace(1e3, 1e-2, 11)
    members = {"tolerance": np.repeat(tolerances, 10), "seed": np.arange(110)}
    found = jmix.run_ensemble(model, members, 300, outputs="final_correlation")[
        "final_correlation"
    ].values.reshape(11, -1)
    axes = figure.subplots()
    axes.errorbar(-np.log10(tolerances), found.mean(axis=1), found.std(axis=1), marker="o")
    axes.set(xlabel="-log10 Q", ylabel="correlation of partners to date")


WIDTHS = {
    preference: 10,
    surface: 4.6,
    core_group: 10,
    stability: 10,
    neighbourhood: 10,
    ridge: 12,
    five_groups: 5.5,
    individuals: 5,
}

if __name__ == "__main__":
    known = {draw.__name__: draw for draw in WIDTHS}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(known))
    parser.add_argument("--out", type=Path, default=Path())
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for name in arguments.names:
        if name not in known:
            parser.error(f"there is no figure {name!r}. Choose from: {', '.join(known)}.")
        with canvas(WIDTHS[known[name]], 3.2) as drawn:
            known[name](drawn)
        save(drawn, arguments.out / f"{name}.png")
