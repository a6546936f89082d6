"""Writes cases.csv: weekly counts from an invented epidemic, of which 25% are reported."""

from pathlib import Path

import numpy as np
import pandas as pd

import jmix

model = jmix.SEIR(
    mixing=jmix.Preferred(0.4),
    population=[20000, 60000, 20000],
    activity=[15, 11, 7],
    initial_prevalence=3e-4,
    incubation=0.4,
    recovery=0.25,
    r0=1.9,
)
times, dispersion = np.arange(0, 71, 7), 30
so_far = jmix.run_ensemble(model, {}, 70, outputs="infections", times=times)["infections"][0]
mean = 0.25 * np.diff(so_far, axis=0)
counts = np.random.default_rng(1).negative_binomial(dispersion, dispersion / (dispersion + mean))
table = pd.DataFrame(counts, times[1:], ["children", "adults", "elderly"], dtype="Int64")
table.loc[28, "elderly"] = pd.NA
table.to_csv(Path(__file__).with_name("cases.csv"), index_label="time", na_rep="NA")
