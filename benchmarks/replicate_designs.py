"""The papers' Monte Carlo designs and the figures they print, for replicate.py.

The notation is the package's: ρ is the spatial lag, λ the spatial error, φ the time lag.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import libpysal
import numpy as np
from scipy import sparse

from spreg_panel_gmm import GM_SARAR, GM_Dynamic, GM_ErrorEC, GM_ErrorFE, simulation
from spreg_panel_gmm.simulation import ring_weights

# The symbols of the tables, and the estimators' names for them.
PARAMETERS = {
    "ρ": "W_dep_var",
    "ρ₁": "W_dep_var[1]",
    "ρ₂": "W_dep_var[2]",
    "λ": "lambda",
    "λ₁": "lambda[1]",
    "λ₂": "lambda[2]",
    "λ₃": "lambda[3]",
    "φ": "L_dep_var",
    "β₁": "var_1",
    "σ²ᵥ": "sigma2_v",
    "σ²₁": "sigma2_1",
}


@dataclass(frozen=True)
class Figure:
    """One number of a table.

    `printed` keeps the paper's digits, which set the allowance for rounding; "-" means that
    there is none. `known` names the discrepancy in docs/replication.md that explains a miss.
    """

    estimator: str
    parameter: str
    statistic: str
    printed: str
    known: str = ""


@dataclass(frozen=True)
class Design:
    """One experiment.

    `draw` takes a random generator, draws whatever the paper holds fixed, and returns the
    generator of samples; `fixed` says whether there is any such thing. `fit` takes an
    estimator's name and a sample. `printed_replications` is infinite when the figures are
    true values. `quick` is the estimator that --quick runs, if any.
    """

    label: str
    draw: Callable
    fit: Callable
    figures: list[Figure]
    replications: int = 1000
    printed_replications: float = 1000
    fixed: bool = False
    quick: str = ""


def figures(*lines):
    """Read lines such as "kp λ: bias -.0002, RMSE .0307 [known]"."""
    found = []
    for line in lines:
        head, entries = line.split(": ")
        for entry in entries.split(", "):
            statistic, printed, *known = entry.split()
            found.append(Figure(*head.split(), statistic, printed, "".join(known).strip("[]")))
    return found


def moscone_tosetti(table, n, t, lam, *lines, **options):
    w = ring_weights(n)
    errors = {2: "normal", 4: "chi2"}[table]

    def draw(rng):
        variances, memory = rng.chisquare(2, n) / 2, rng.uniform(0.5, 0.95, (n, 1))

        def generate(seed):
            x = seed.standard_normal((t, n, 2))
            for s in range(1, t):
                x[s] = memory * x[s - 1] + np.sqrt(1 - memory**2) * x[s]
            return simulation.fixed_effects(
                w, t, lam=lam, sigma2=variances, x=x.reshape(-1, 2), errors=errors, seed=seed
            )

        return generate

    def fit(name, sample):
        return GM_ErrorFE(sample.y, sample.x, w, moments=name)

    label = f"Table {table}: N={n}, T={t}, λ={lam}"
    return Design(label, draw, fit, figures(*lines), fixed=True, **options)


def badinger_egger(table, lam, *lines, **options):
    n = {2: 100, 3: 250, 4: 500}[table]
    ws = [ring_weights(n, first, first + 2) for first in (1, 4, 7)]
    label = f"Table {table}: N={n}, λ={lam}"
    return error_components(label, ws, lam, lines, printed_replications=2000, **options)


def error_components(label, w, lam, lines, **options):
    """Five periods of the error process alone."""
    generate = partial(simulation.random_effects, w, 5, beta=(), constant=0, lam=lam)

    def fit(name, sample):
        return GM_ErrorEC(sample.y, None, w, constant=False, weighting=name)

    return Design(label, lambda rng: generate, fit, figures(*lines), **options)


def columbus(n):
    """Copies of the row-standardised contiguity weights of Columbus's 49 districts."""
    file = libpysal.io.open(libpysal.examples.get_path("columbus.gal"))
    w = file.read()
    file.close()
    w.transform = "r"
    return sparse.csr_array(sparse.block_diag([w.sparse] * (n // w.n)))


def income_weights(n, size=14):
    """Inverse differences of a random income, within random groups, row-standardised."""
    rng = np.random.default_rng(0)
    income, group = rng.lognormal(size=n), rng.permutation(n) // size
    linked = (group[:, None] == group) & ~np.identity(n, dtype=bool)
    links = np.divide(1, np.abs(income[:, None] - income), out=np.zeros((n, n)), where=linked)
    return sparse.csr_array(links / links.sum(axis=1, keepdims=True))


def sarar(label, w, w_error, rho, beta, errors, lines, **options):
    generate = partial(
        simulation.cross_section, w, w_error=w_error, rho=rho, lam=0.4, beta=(beta, -beta),
        constant=0, sigma2=2, errors=errors,
    )  # fmt: skip

    def fit(name, sample):
        return GM_SARAR(sample.y, sample.x, w, w_error=w_error, constant=False, method=name)

    return Design(label, lambda rng: generate, fit, figures(*lines), replications=500, **options)


def lee_liu(table, n, errors, *lines, **options):
    w, beta = columbus(n), 0.4 if table == 4 else 1.0
    return sarar(f"Table {table}: n={n}, {errors}", w, w, 0.4, beta, errors, lines, **options)


def lee_liu_second_order(*lines):
    w = columbus(490)
    return sarar(
        "SARAR(2,1): n=490, normal", [w, income_weights(490)], w, (0.4, 0.2), 1.0, "normal", lines,
        printed_replications=np.inf,
    )  # fmt: skip


AB = {"y_lags": (2, None), "x_instruments": "levels"}
DYNAMIC = {
    "ah_diff": {"method": "initial", "instruments": "ah_diff"},
    "ah_level": {"method": "initial", "instruments": "ah_level"},
    "ab": {"method": "initial", **AB},
    **{name: {"method": name, **AB} for name in ("ignore", "mixed", "expected", "filtered")},
    **{name: {"method": "initial", "weighting": name, **AB} for name in ("initial", "full")},
}


def thesis_sample(spread, x, phi, lam, intercept, seed):
    """Mutl's eq. 5.2.3 and 5.2.4, with his variance 1/(1 − φ)² for the initial disturbance.

    `spread` is (I − λW)⁻¹ and `x` is T×N.
    """
    effects, start, *innovations = seed.standard_normal((len(x) + 1, len(spread))) @ spread.T
    y = [(start + effects) / (1 - phi)]
    for regressor, innovation in zip(x[1:], innovations, strict=True):
        y.append(phi * y[-1] + intercept + regressor + effects + innovation)
    truth = {"var_1": 1.0, "L_dep_var": phi, "lambda": lam}
    return simulation.Sample(np.reshape(y, (-1, 1)), x.reshape(-1, 1), truth)


def mutl(tables, phi, lam, reach, *lines, start="inferred", periods=5, **options):
    """`start` is "inferred", "literal" or "stationary": see docs/replication.md."""
    n, t = 100, periods + 1
    w = ring_weights(n, 1, reach)
    spread = np.linalg.inv(np.identity(n) - lam * w.toarray())

    def draw(rng):
        x = rng.standard_normal((t, n))
        if start != "stationary":
            return partial(thesis_sample, spread, x, phi, lam, float(start == "literal"))
        return partial(
            simulation.dynamic, w, t, phi=phi, lam=lam, beta=(1.0,), constant=1.0, burn_in=0,
            x=x.reshape(-1, 1),
        )  # fmt: skip

    def fit(name, sample):
        return GM_Dynamic(sample.y, sample.x, w, **DYNAMIC[name])

    label = f"{tables}: φ={phi}, λ={lam}, ring 1–{reach}, {start}"
    label += f", T={periods}" if periods != 5 else ""
    return Design(label, draw, fit, figures(*lines), fixed=True, **options)


def mutl_true_errors(lam, reach, *lines):
    label = f"D3, D4: λ={lam}, ring 1–{reach}, true errors"
    return error_components(label, ring_weights(100, 1, reach), lam, lines)


# fmt: off
PAPERS = {
    "Moscone and Tosetti (2010)": [
        moscone_tosetti(
            2, 100, 10, 0.3,
            "kp λ: bias -.0002, RMSE .0307, size .064",
            "lee λ: RMSE .0307, size .066",
            "variance λ: RMSE .0307",
            "covariance λ: RMSE .0306",
            "uniform λ: RMSE .0306 [uniform]",
            quick="kp",
        ),
        moscone_tosetti(2, 50, 20, 0.0, "kp λ: bias -.0011, RMSE .0334, size .056"),
        moscone_tosetti(
            2, 50, 10, 0.8,
            "kp λ: bias -.0076, RMSE .0235, size .086",
            "best λ: bias -.0077, RMSE .0232",
            "variance λ: bias -.0059, RMSE .0228",
        ),
        moscone_tosetti(4, 20, 10, 0.0, "kp λ: bias .0004, RMSE .0749, size .082"),
        moscone_tosetti(
            4, 100, 10, 0.3,
            "kp λ: bias -.0014, RMSE .0300, size .054",
            "best λ: RMSE .0299",
        ),
        moscone_tosetti(
            4, 50, 20, 0.8,
            "kp λ: bias -.0034, RMSE .0141, size .050",
            "covariance λ: RMSE .0139",
        ),
    ],
    "Badinger and Egger (2008)": [
        badinger_egger(
            2, (0.4, 0.2, 0.1),
            "initial λ₁: bias -.0067, RMSE .0691",
            "initial λ₂: RMSE .0805",
            "initial λ₃: RMSE .0725",
            "initial σ²₁: RMSE .8702",
            "partial λ₁: bias .0026, RMSE .0618",
            "partial λ₂: RMSE .0742",
            "partial λ₃: RMSE .0669",
            "partial σ²ᵥ: bias -.0122, RMSE .0716",
            "partial σ²₁: bias -.0894, RMSE .8628",
            "full λ₁: bias .0137, RMSE .0634",
            "full λ₂: RMSE .0754",
            "full λ₃: RMSE .0671",
            quick="partial",
        ),
        badinger_egger(2, (0, 0, 0), "full λ₁: bias .0147, RMSE .0847"),
        badinger_egger(
            3, (0.4, 0.4, 0),
            "initial λ₁: RMSE .0399",
            "full λ₁: bias .0060, RMSE .0359",
            "full λ₂: RMSE .0443",
            "full σ²₁: RMSE .5290",
        ),
        badinger_egger(
            4, (0.4, 0.2, 0.1),
            "initial λ₁: RMSE .0297",
            "partial λ₁: bias -.0005, RMSE .0261",
            "partial λ₂: RMSE .0305",
            "partial σ²ᵥ: RMSE .0327",
        ),
    ],
    "Lee and Liu (2010)": [
        lee_liu(
            1, 245, "normal",
            "g2sls ρ: mean .412, SD .137",
            "g2sls λ: mean .351, SD .154",
            "b2sls ρ: SD .159 [outliers]",
            "normal ρ: mean .387, SD .136",
            "normal λ: SD .152",
        ),
        lee_liu(
            2, 245, "mixture",
            "zero_diagonal ρ: SD .134",
            "zero_diagonal λ: SD .149",
            "best ρ: SD .137",
            "best β₁: SD .085",
        ),
        lee_liu(
            3, 245, "gamma",
            "best ρ: mean .385, SD .121",
            "best λ: mean .402, SD .139",
            "best β₁: SD .069",
            quick="best",
        ),
        lee_liu(
            3, 490, "gamma",
            "g2sls ρ: SD .092",
            "zero_diagonal ρ: SD .094",
            "zero_diagonal β₁: SD .064",
            "best ρ: SD .073",
            "best λ: SD .091",
            "best β₁: SD .049",
        ),
        lee_liu(
            4, 490, "gamma",
            "g2sls ρ: mean .485",
            "g2sls λ: mean .253",
            "normal ρ: mean .374, SD .203",
            "best ρ: mean .365, SD .223 [outliers]",
            "best β₁: SD .050",
        ),
        lee_liu_second_order(
            "best ρ₁: bias 0, size .05, SD -",
            "best ρ₂: bias 0, size .05, SD -",
            "best λ: bias 0, size .05, SD -",
        ),
    ],
    "Mutl (2006)": [
        mutl(
            "D2", 0.25, 0.0, 1,
            "ignore φ: qRMSE .0738 [spread]",
            "mixed φ: qRMSE .0734 [spread]",
            "filtered φ: qRMSE -, size -",
            start="stationary",
        ),
        mutl(
            "D2", 0.25, 0.5, 1,
            "ignore φ: qRMSE .0928 [spread]",
            "mixed φ: qRMSE .0890 [spread]",
            "filtered φ: qRMSE -, size -",
            start="stationary",
        ),
        mutl(
            "D2", 0.25, 0.9, 1,
            "ignore φ: qRMSE .1917",
            "mixed φ: qRMSE .1819 [spread]",
            "filtered φ: qRMSE -, size -",
            start="stationary",
        ),
        mutl(
            "D1", 0.75, 0.0, 1, "ah_diff φ: qRMSE 1.3519", "ah_level φ: qRMSE .0884 [start]",
            start="stationary",
        ),
        mutl(
            "D1", 0.75, 0.0, 1, "ah_diff φ: qRMSE 1.3519 [start]", "ah_level φ: qRMSE .0884",
            start="literal",
        ),
        mutl(
            "D1", 0.75, 0.0, 1,
            "ah_diff φ: qRMSE 1.3519",
            "ah_level φ: qRMSE .0884 [spread]",
            "ab φ: qbias -.0538, qRMSE .0849",
        ),
        mutl("D2", 0.75, 0.9, 1, "mixed φ: qRMSE .1862 [start]", start="stationary"),
        mutl(
            "D1, D2, D4", 0.75, 0.9, 1,
            "ab φ: qbias -.2889, qRMSE .3543",
            "ignore φ: qbias -.0865, qRMSE .1767 [spread]",
            "mixed φ: qbias -.1129, qRMSE .1862 [spread]",
            "expected φ: qbias -.1530 [unexplained], qRMSE .2410 [unexplained]",
            "full λ: qbias -.054 [unexplained], qRMSE .078 [unexplained]",
            quick="ab",
        ),
        mutl(
            "D1 to D3", 0.25, 0.5, 3,
            "ab φ: qbias -.0526, qRMSE .0935",
            "expected φ: qbias -.0156, qRMSE .0752 [spread]",
            "initial λ: qbias -.010, qRMSE .071 [spread]",
        ),
        mutl("D2", 0.25, 0.9, 5, "ignore φ: qRMSE .2467", "mixed φ: qRMSE .1455 [spread]"),
        mutl_true_errors(
            0.0, 1, "initial λ: qRMSE .061 [spread]", "full λ: qbias -.003, qRMSE .056 [spread]"
        ),
        mutl_true_errors(0.5, 5, "initial λ: qRMSE .082", "full λ: qRMSE .076 [spread]"),
        # One period fewer than the thesis states, as evidence on the spread.
        mutl("D1", 0.75, 0.0, 1, "ah_level φ: qRMSE .0884", periods=4),
        mutl("D2", 0.75, 0.9, 1, "ignore φ: qRMSE .1767", "mixed φ: qRMSE .1862", periods=4),
    ],
}
# fmt: on
