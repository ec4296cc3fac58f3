"""Cross-section SARAR(p,q) by the estimators of Lee and Liu (2010)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from ..core.best_moments import efficient_moments
from ..core.columns import Array, combine, gram, residual
from ..core.inner import plain
from ..core.joint import JointProblem
from ..core.linear import inverse_root
from ..core.operators import Filter, Operator, apply
from ..core.solver import ON_EDGE
from ..core.two_step import Part
from ..data import Data
from ..exceptions import ConvergenceWarning, UnknownOptionError
from ..inputs.options import checked
from ..inputs.weights import read_inner_matrices
from . import design, recipes
from .base import Estimator, as_operators
from .fit import Fit
from .model import STANDARD_ERRORS, ImpactOption, Model, Names, TraceMethod
from .shared_docs import documented

Method = Literal["best", "normal", "zero_diagonal", "gmm", "b2sls", "g2sls"]


def _recipe(
    data: Data,
    *,
    method: str = "best",
    robust: str | None = None,
    inner_matrices: Sequence[Operator] | None = None,
    w_lags: int = 2,
    lag_q: bool = True,
    traces: str = "auto",
    seed: int = 0,
) -> Fit:
    """Spatial 2SLS, or simple GMM and then, from it, the efficient moments."""
    policy, two_stage = data.traces(traces, seed), method in ("g2sls", "b2sls")
    build = recipes.two_stage_instruments if two_stage else recipes.joint_instruments
    h = build(data, w_lags, lag_q)
    part, centring = design.between_part(
        data, design.regressors(data), h if h or not two_stage else None
    )
    k = len(design.check_regressors([part], data, unit_effects=False)) - 1
    # In one period, a variance per unit is White's covariance.
    noise = "unit" if robust else None

    def expected(slopes: Array, error: Filter) -> list[Array]:
        return apply(error, _expected_regressors(part, data, centring.coefficients(slopes)))

    if two_stage:
        best = (
            (lambda slopes, errors: expected(slopes, errors.filter)) if method == "b2sls" else None
        )
        fit = recipes.spatial_two_stage(
            part, data, noise, policy, own_variance=True, final_instruments=best
        )
        return recipes.uncentred(fit, centring)

    problem = JointProblem(part, data.w, data.w_error, policy, noise)
    inners = None if inner_matrices is None else [plain(a) for a in inner_matrices]
    pilot = recipes.simple_gmm(
        problem, part, data, hollow=bool(robust) or method != "gmm", inners=inners
    )
    if method == "gmm":
        return recipes.uncentred(recipes.from_joint(pilot, data, policy), centring)

    lag = _inside(Filter(data.w, pilot.parameters[k - len(data.w) : k]))
    error = _inside(Filter(data.w_error, pilot.parameters[k:]))
    moments = efficient_moments(
        method, expected(pilot.parameters[:k], error), pilot.noise.values, lag, error, policy
    )
    found = problem.fit(*moments, pilot)
    fit = recipes.from_joint(found, data, policy, steps=3)
    if found.strayed:
        fit.warnings.append(
            ConvergenceWarning(
                f'The spatial estimates of method="{method}" have left the neighbourhood of their '
                "consistent start. Heteroskedasticity or a wrong model can do that: compare with "
                'method="zero_diagonal", robust="white".'
            )
        )
    return recipes.uncentred(fit, centring)


def _inside(spatial: Filter) -> Filter:
    """The filter, pulled back from a boundary at which its inverse would blow up."""
    radius = spatial.radius()
    if radius < ON_EDGE:
        return spatial
    return Filter(spatial.operators, spatial.coefficients * 0.95 / radius)


def _expected_regressors(part: Part, data: Data, slopes: Array) -> list[Array]:
    """The regressors' expectations, centred like the part. `slopes` are for the raw data."""
    exogenous = data.constant + len(data.x)
    free = exogenous + len(data.yend)
    columns = list(part.regressors[:free])
    if data.yend:
        # With no model for yend, its projection on the instruments stands in.
        root = inverse_root(part.instrument_products)
        loadings = root.T @ (root @ gram(part.instruments, columns[exogenous:]))
        columns[exogenous:] = [combine(part.instruments, row) for row in loadings.T]
    if not data.w:
        return columns
    raw = [*part.regressors[: data.constant], *data.x]
    raw += [
        c + data.constant * e.mean() for c, e in zip(columns[exogenous:], data.yend, strict=True)
    ]
    mean = -residual(np.zeros_like(data.y), raw, slopes[:free])
    mean = _inside(Filter(data.w, slopes[free:])).inverse() @ mean
    lagged = [w @ mean for w in data.w]
    centred = [column - data.constant * column.mean() for column in lagged]
    # The lag of a constant mean is constant too, up to the accuracy of the inverse.
    return columns + [c * (np.abs(c).max() > 1e-8 * np.abs(mean).max()) for c in centred]


@documented
class BaseGM_SARAR(Estimator):
    """`GM_SARAR` on prepared arrays, with no validation, names or summary.

    Parameters
    ----------
    {base}
    """

    _recipe = staticmethod(_recipe)
    _effects = "none"

    def __init__(self, y: Array, x: Array | None, w: Any, **options: Any) -> None:
        if options.get("inner_matrices") is not None:
            options["inner_matrices"] = as_operators(options["inner_matrices"])
        self._estimate_arrays(y, x, w, options)


@documented
class GM_SARAR(Model, BaseGM_SARAR):
    r"""Cross-section with spatial lags of y and spatial errors, each of any order.

    The estimators of Lee and Liu (2010) for

    .. math::

        y = \sum_{j=1}^p \rho_j W_j y + X\beta + u, \qquad
        u = \sum_{r=1}^q \lambda_r M_r u + \varepsilon.

    Parameters
    ----------
    y : array_like, Series or DataFrame
        The dependent variable. An index of the weights' ids is matched by id.
    x : array_like, DataFrame or None
        The exogenous regressors.
    {lag_weights}
    {w_error}
    method : {"best", "normal", "zero_diagonal", "gmm", "b2sls", "g2sls"}
        "best" is efficient for iid errors of any shape, and "normal" for normal
        ones. "zero_diagonal" stays consistent under heteroskedasticity. "gmm" uses
        simple moments, with no inverse. "g2sls" is ``spreg.GM_Combo``, and "b2sls"
        the same with the best instruments.
    robust : {None, "white"}
        "white" allows unknown heteroskedasticity. "best" and "normal" are not
        consistent there, and refuse it.
    inner_matrices : list of matrices, optional
        For "gmm", the inner matrices to use instead of W and W². They need a zero
        trace, and with "white" a zero diagonal.
    {w_lags}
    {endogenous}
    {constant}
    {traces}
    {options}

    Attributes
    ----------
    {attributes}

    Notes
    -----
    The efficiency results assume that only the spatial lags are endogenous. With
    `yend`, every method is consistent and has valid standard errors, but uses the
    projection of `yend` on the instruments and so need not be the best.

    Examples
    --------
    >>> import geopandas, libpysal
    >>> from spreg_panel_gmm import GM_SARAR
    >>> tracts = geopandas.read_file(libpysal.examples.get_path("columbus.shp"))
    >>> w = libpysal.graph.Graph.build_contiguity(tracts, rook=False).transform("r")
    >>> GM_SARAR.from_formula("CRIME ~ INC + HOVAL", tracts, w).name_z
    ['CONSTANT', 'INC', 'HOVAL', 'W_CRIME', 'lambda']
    """

    _has_lags = True

    @checked
    def __init__(
        self,
        y: Any,
        x: Any,
        w: Any,
        *,
        w_error: Any = None,
        method: Method = "best",
        robust: Literal["white"] | None = None,
        inner_matrices: Any = None,
        w_lags: int = 2,
        lag_q: bool = True,
        yend: Any = None,
        q: Any = None,
        name_yend: Names = None,
        name_q: Names = None,
        constant: bool = True,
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
        if robust and method in ("best", "normal"):
            raise UnknownOptionError(
                f'method="{method}" is not consistent under heteroskedasticity, so robust="white" '
                'cannot mend it. Use method="zero_diagonal", "gmm", "b2sls" or "g2sls".'
            )
        if inner_matrices is not None and method != "gmm":
            raise UnknownOptionError(
                'inner_matrices needs method="gmm"; the others choose their own.'
            )
        data = self._prepare(y, x, w)
        if inner_matrices is not None:
            units = self._labels.weights.units
            inner_matrices = read_inner_matrices(
                inner_matrices, units, "inner_matrices", bool(robust)
            )
        self.title = (
            f"GM SARAR({len(data.w)},{len(data.w_error)}) - {method.upper().replace('_', ' ')}"
        )
        self._estimate(
            data, method=method, robust=robust, inner_matrices=inner_matrices, w_lags=w_lags,
            lag_q=lag_q, traces=traces, seed=seed,
        )  # fmt: skip

    def _settings_in_words(self) -> list[tuple[str, str]]:
        return [
            ("Method", self._settings["method"]),
            ("Standard errors", STANDARD_ERRORS[self._settings["robust"]]),
        ]

    def _notes(self) -> list[str]:
        notes = super()._notes()
        if self._data.yend and self._settings["method"] not in ("gmm", "g2sls"):
            notes.append("With endogenous regressors this method is consistent, but not the best.")
        if self._fit.details.get("one_step"):
            notes.append(
                "The GMM objective has no minimum near the consistent start, so these estimates "
                "are one Newton step from that start, which is as efficient in large samples."
            )
        if self.j_test and self.j_test.pvalue < 0.01 and not self._settings["robust"]:
            notes.append(
                "The J test rejects. The orders may be wrong, or the errors heteroskedastic: "
                'compare with method="zero_diagonal", robust="white".'
            )
        return notes
