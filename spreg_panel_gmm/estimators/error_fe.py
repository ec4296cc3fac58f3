"""Fixed effects with spatial errors and unknown heteroskedasticity (Moscone and Tosetti)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np
from scipy import linalg

from ..core.columns import Array, gram, project_out, residual, unit_products
from ..core.covariance import Noise, moment_covariance
from ..core.error_process import (
    ErrorFit,
    Residuals,
    fit_iterated,
    fixed_moments,
    hollow_moments,
    kelejian_prucha,
)
from ..core.inner import UniformSet, plain
from ..core.inverse_moments import InverseMoments, precisions
from ..core.linear import linear_gmm
from ..core.operators import Filter, Operator, apply
from ..core.traces import Traces
from ..core.two_step import Part
from ..data import Data
from ..exceptions import IdentificationError, UnknownOptionError, WeakMomentsWarning
from ..inputs.options import checked
from ..inputs.weights import read_inner_matrices
from . import design
from .base import as_operators, from_arrays
from .fit import Fit
from .model import STANDARD_ERRORS, ImpactOption, Names, StaticPanelModel, TraceMethod
from .panel import FixedEffectsEstimator
from .shared_docs import documented

MomentSet = Literal["kp", "best", "lee", "variance", "covariance", "uniform", "adaptive"]


def _recipe(
    data: Data,
    *,
    moments: str | Sequence[Operator] = "kp",
    weighting: str = "optimal",
    robust: str = "unit",
    shrinkage: float = 0.1,
    max_iter: int = 100,
    traces: str = "auto",
    seed: int = 0,
) -> Fit:
    """Within OLS, λ from its residuals, then the filtered within regression."""
    policy, operators = data.traces(traces, seed), data.w_error
    part = design.within_part(data, data.x)
    products = design.check_regressors([part], data, unit_effects=True)
    residuals = part.residuals(linear_gmm(products[1:, 1:], products[1:]).coefficients, operators)
    errors = _error_process(
        residuals, operators, moments, weighting == "optimal", robust, shrinkage, max_iter, policy
    )
    covariance = moment_covariance(errors.strata)
    lam, lam_covariance = errors.lam, errors.loadings @ covariance @ errors.loadings.T
    j_test, iterations, converged = errors.j_test(covariance), errors.iterations, errors.converged
    # The inner matrices are the largest objects of a fit, and the slopes do not need them.
    del errors, residuals

    adaptive = shrinkage if moments == "adaptive" else None
    slopes, slope_covariance, sigma2, settled = _slopes(
        part, Filter(operators, lam), robust, adaptive
    )
    fit = Fit(
        np.concatenate([slopes, lam]),
        linalg.block_diag(slope_covariance, lam_covariance),
        len(slopes), sigma2, j_test, policy, iterations, converged and settled,
    )  # fmt: skip
    if moments == "uniform":
        fit.warnings.append(
            WeakMomentsWarning(
                'moments="uniform" gains information with the periods only, not with the units, '
                'so lambda is very imprecise. Prefer "kp" or "best".'
            )
        )
    return fit


def _error_process(
    residuals: Residuals,
    operators: Sequence[Operator],
    moments: str | Sequence[Operator],
    optimal: bool,
    robust: str,
    shrinkage: float,
    max_iter: int,
    traces: Traces,
) -> ErrorFit:
    start = None
    if not isinstance(moments, str):
        if len(moments) < len(operators):
            raise IdentificationError(
                f"{len(moments)} inner matrices in moments are too few for {len(operators)} "
                "weights "
                "matrices. Give at least one for each."
            )
        build = hollow_moments(residuals, [plain(a) for a in moments], traces)
    elif moments == "uniform":
        if len(operators) > 1 or residuals.basis is not None:
            raise IdentificationError(
                'moments="uniform" is one moment, of the period means. It cannot identify several '
                'lambdas, and time effects remove it. Use moments="kp".'
            )
        build = fixed_moments(residuals, UniformSet(traces))
    else:
        build = hollow_moments(residuals, kelejian_prucha(operators), traces)
        if moments != "kp":
            start = fit_iterated(residuals, operators, build, robust, max_iter=1).lam
            build = InverseMoments(moments, residuals, operators, traces, shrinkage)
    return fit_iterated(
        residuals, operators, build, robust, start=start, optimal=optimal, max_iter=max_iter
    )


def _slopes(
    part: Part, spatial_filter: Filter, robust: str, shrinkage: float | None
) -> tuple[Array, Array, float, bool]:
    """Slopes, their covariance, σ² and convergence. A `shrinkage` weights units by precision."""
    filtered = apply(spatial_filter, [part.y, *part.regressors])
    effect = spatial_filter.time_effect(len(part.y)) if part.time_effects else None
    y, *x = project_out(filtered, effect)
    products = gram([y, *x])
    fit = linear_gmm(products[1:, 1:], products[1:])
    noise = Noise(residual(y, x, fit.coefficients), part.df, robust)
    if shrinkage is None or not x:
        return fit.coefficients, fit.loadings @ noise.linear(x) @ fit.loadings.T, noise.sigma2, True

    for _ in range(500):
        weights, previous = precisions(noise.unit_variances, shrinkage), fit.coefficients
        if effect is not None:
            dual = effect.T * weights / (weights @ effect**2)
            y, *x = (column - effect @ (dual @ column) for column in filtered)
        products = gram([y, *x], None, weights)
        fit = linear_gmm(products[1:, 1:], products[1:])
        noise = Noise(residual(y, x, fit.coefficients), part.df, robust)
        step = fit.coefficients - previous
        settled = bool(step @ products[1:, 1:] @ step < 1e-12)
        if settled:
            break
    # The weights depend on the slopes, which flattens the estimating equations.
    weighted = [column * weights[:, None] for column in x]
    scores = [unit_products(column, noise.values)[:, None] for column in weighted]
    loadings = np.linalg.inv(products[1:, 1:] - 2 / part.df * gram(scores))
    return fit.coefficients, loadings @ noise.linear(weighted) @ loadings.T, noise.sigma2, settled


@documented
class BaseGM_ErrorFE(FixedEffectsEstimator):
    """`GM_ErrorFE` on prepared arrays, with no validation, names or summary.

    Parameters
    ----------
    {base}
    """

    _recipe = staticmethod(_recipe)

    def __init__(
        self, y: Array, x: Array | None, w: Any, *, time_effects: bool = False, **options: Any
    ) -> None:
        if not isinstance(options.get("moments", "kp"), str):
            options["moments"] = as_operators(options["moments"])
        self._estimate(from_arrays(y, x, [], w, time_effects=time_effects), **options)


@documented
class GM_ErrorFE(StaticPanelModel, BaseGM_ErrorFE):
    r"""Fixed-effects panel with spatial errors and unknown heteroskedasticity.

    The estimator of Moscone and Tosetti (2010, 2011) for

    .. math:: y_t = \alpha + X_t\beta + u_t, \qquad u_t = \sum_r \lambda_r W_r u_t + \varepsilon_t,

    where each unit has its own error variance.

    Parameters
    ----------
    {panel_data}
    {error_weights}
    moments : str or list of matrices
        The inner matrices of the moments for λ. "kp" (the default), "best",
        "variance" and "covariance" allow any heteroskedasticity. "adaptive" also
        weights each unit by its precision, which pays when the variances differ
        much. "lee" needs equal variances, and "uniform" is very weak. Matrices of
        your own need a zero diagonal.
    weighting : {"optimal", "identity"}
        How the moments are weighted.
    robust : {"unit", "cluster"}
        "unit" allows a variance per unit, "cluster" also serial correlation.
    shrinkage : float
        For "adaptive", the κ of the weights 1/(sᵢ + κ·mean(s)). Near 0 the tests
        reject too often in short panels.
    max_iter : int
        The most updates of the weighting.
    {time_effects}
    {traces}
    {options}

    Attributes
    ----------
    {attributes}

    Examples
    --------
    >>> from spreg_panel_gmm import GM_ErrorFE, datasets
    >>> panel = datasets.load_st_louis()
    >>> model = GM_ErrorFE.from_formula("HR ~ RDAC + PE", panel.data, panel.w)
    >>> model.name_z
    ['RDAC', 'PE', 'lambda']
    >>> model.fixed_effects.shape
    (78,)
    """

    title = "GM SPATIAL ERROR PANEL - FIXED EFFECTS"

    @checked
    def __init__(
        self,
        y: Any,
        x: Any,
        w: Any,
        *,
        moments: MomentSet | Sequence[Any] = "kp",
        weighting: Literal["optimal", "identity"] = "optimal",
        robust: Literal["unit", "cluster"] = "unit",
        shrinkage: float = 0.1,
        max_iter: int = 100,
        time_effects: bool = False,
        traces: TraceMethod = "auto",
        seed: int = 0,
        slx_lags: int = 0,
        slx_vars: Any = "all",
        ids: Any = None,
        spat_impacts: ImpactOption = False,
        vm: bool = False,
        name_y: str | Names = None,
        name_x: Names = None,
        name_w: str | None = None,
        name_ds: str | None = None,
        latex: bool = False,
    ) -> None:
        if max_iter < 1:
            raise UnknownOptionError("max_iter must be at least 1.")
        data = self._prepare(y, x, w)
        if not isinstance(moments, str):
            moments = read_inner_matrices(moments, self._labels.weights.units, "moments", True)
        self._estimate(
            data, moments=moments, weighting=weighting, robust=robust, shrinkage=shrinkage,
            max_iter=max_iter, traces=traces, seed=seed,
        )  # fmt: skip

    def _settings_in_words(self) -> list[tuple[str, str]]:
        moments = self._settings["moments"]
        name = moments if isinstance(moments, str) else "user-supplied"
        return [
            ("Moments", f"{name}, {self._settings['weighting']} weighting"),
            ("Iterations", f"{self.iteration} ({self.iter_stop.lower()})"),
            ("Standard errors", STANDARD_ERRORS[self._settings["robust"]]),
        ]

    def _notes(self) -> list[str]:
        notes = super()._notes()
        if self._settings["moments"] == "lee":
            notes.append('moments="lee" is consistent only if all units have one error variance.')
        return notes
