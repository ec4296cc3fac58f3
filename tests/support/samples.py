"""One small panel, in the forms that several test files use."""

import numpy as np
import pandas as pd
from dense import irregular_weights
from libpysal import weights

import spreg_panel_gmm as gmm
from spreg_panel_gmm import simulation

N, T = 40, 5
MATRIX = irregular_weights(N, 0)
IDS = [f"u{j}" for j in np.random.default_rng(0).permutation(N)]
PANELS = [
    gmm.GM_ErrorFE,
    gmm.GM_ErrorEC,
    gmm.GM_ComboFE,
    gmm.GM_LagFE,
    gmm.GM_ComboRE,
    gmm.GM_LagRE,
    gmm.GM_Dynamic,
]
EVERY = [*PANELS, gmm.GM_SARAR]
SAMPLE = simulation.random_effects(MATRIX, T, rho=0.2, lam=0.2, beta=(2, -2), seed=1)


def arrays(cls):
    rows = N if cls is gmm.GM_SARAR else N * T
    return SAMPLE.y[:rows], SAMPLE.x[:rows]


def as_w(matrix=MATRIX, ids=IDS):
    neighbours = {
        i: [ids[j] for j in np.flatnonzero(row)] for i, row in zip(ids, matrix, strict=True)
    }
    values = {i: row[row != 0].tolist() for i, row in zip(ids, matrix, strict=True)}
    return weights.W(neighbours, values, id_order=list(ids), silence_warnings=True)


def table(ids=IDS, periods=range(T), seed=0):
    frame = pd.DataFrame(np.hstack([SAMPLE.y, SAMPLE.x]), columns=["y", "a", "b"])
    frame["id"], frame["t"] = pd.Index(ids).take(np.tile(range(N), T)), pd.Index(periods).repeat(N)
    return frame.sample(frac=1, random_state=seed)


def by_formula(cls, frame, w, **options):
    if cls is gmm.GM_SARAR:
        return cls.from_formula("y ~ a + b", frame[frame["t"] == 0], w, unit="id", **options)
    return cls.from_formula("y ~ a + b", frame, w, unit="id", time="t", **options)


def wide(seed):
    frame = (
        table(periods=range(2000, 2000 + T))
        .pivot(index="id", columns="t")
        .sample(frac=1, random_state=seed)
    )
    return frame.set_axis([f"{name}_{year}" for name, year in frame.columns], axis=1)
