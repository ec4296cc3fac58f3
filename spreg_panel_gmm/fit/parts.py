"""The records that a `Fit` is made of, other than its panel and its equation."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from ..core.arrays.threads import Array
from ..core.numerics.hypothesis_tests import HypothesisTest
from ..core.sandwich.records import CovarianceSpec
from ..core.sandwich.variance_shares import ContrastDf
from ..exceptions import EstimationWarning
from ..inputs.assembly.panel import ParameterIndex
from ..thresholds import fits as thresholds

# The end of its range that has stopped an estimate.
Side = Literal["lower", "upper"]


class VarianceComponents(NamedTuple):
    """The variances of a model with random effects: σ²_v, and σ²₁ = σ²_v + T·σ²_μ."""

    sigma2_v: float
    sigma2_1: float


@dataclass(frozen=True)
class Estimates:
    """The `values` of the parameters, in the blocks that `rows` names.

    `sigma2` is the variance of the innovations. `shock_growth` is the factor by which a shock
    to a dynamic model grows in one period, or a bound on it that is below one. `psi` is the
    coefficient of the filter for AR(1) errors, if there is one. `components` are the variances
    of random effects, where those are not among the `values`. `bounds` has the side of each row
    that is on a bound, and so has no test or interval.
    """

    values: Array
    rows: ParameterIndex
    sigma2: float
    shock_growth: float = 0.0
    psi: float | None = None
    components: VarianceComponents | None = None
    bounds: Mapping[int, Side] = field(default_factory=dict)

    @property
    def variance_components(self) -> VarianceComponents | None:
        """None unless the model has random effects."""
        variances = self.values[self.rows.variances]
        return VarianceComponents(*variances.tolist()) if len(variances) else self.components

    @property
    def stable(self) -> bool:
        """Whether shocks die out, so that there is a long run."""
        return bool(self.shock_growth < 1)


@dataclass(frozen=True)
class Covariance:
    """The covariance `matrix` of the estimates, and what it allows for.

    `kind` is that of a `CovarianceSpec`, or "unit" for a variance per unit. `df` has each
    parameter's degrees of freedom where tests use the t distribution. A sandwich covariance also
    has the `spec` that asked for it, and `cluster_counts` for each way of clustering. With
    `contrast_df`, any contrasts of the parameters have degrees of freedom of their own.
    """

    matrix: Array
    kind: str = "classical"
    df: Array | None = None
    spec: CovarianceSpec | None = None
    cluster_counts: Sequence[int] = ()
    contrast_df: ContrastDf | None = None

    @property
    def assumes_independent_cells(self) -> bool:
        """Whether it rules out serial correlation, and does not pool a unit's periods."""
        return self.kind in ("classical", "white")

    @property
    def assumes_independent_units(self) -> bool:
        """Whether it rules out any correlation between the innovations of two units."""
        if self.kind == "cluster" and self.spec is not None:
            return all(group.is_unit for group in self.spec.clusters)
        return self.kind in ("classical", "white", "unit", "cluster")


@dataclass(frozen=True)
class Convergence:
    """How the search ended. `trace_error` is the noise of probed traces, in standard errors."""

    iterations: int = 1
    converged: bool = True
    trace_error: float = 0.0


@dataclass(frozen=True)
class DynamicTests:
    """What difference and system GMM report. `ar` has Arellano and Bond's tests by their order."""

    instruments: int
    ar: Mapping[int, HypothesisTest | None] = field(default_factory=dict)
    level_test: HypothesisTest | None = None


@dataclass(frozen=True)
class SpecificationTests:
    """The tests that only the estimator can make.

    `serial` is for a model with lags of y, whose estimation moves that test. `first_stage` has
    the F statistic of each instrumented regressor, by its row. `cd` is the test for regional
    dependence, where the estimator had the innovations at hand. `strong_components` counts the
    common factors that show in them, in a spatial model that has none.
    """

    j_test: HypothesisTest | None = None
    serial: HypothesisTest | None = None
    first_stage: Mapping[int, float] = field(default_factory=dict)
    dynamic: DynamicTests | None = None
    cd: HypothesisTest | None = None
    strong_components: int = 0

    @property
    def weak_first_stages(self) -> dict[int, float]:
        """The part of `first_stage` that is below the usual floor."""
        floor = thresholds.WEAK_FIRST_STAGE_F
        return {row: f for row, f in self.first_stage.items() if f < floor}

    @property
    def of_dynamic_gmm(self) -> list[HypothesisTest]:
        """Those of the `dynamic` tests that could be made."""
        if self.dynamic is None:
            return []
        return [test for test in (*self.dynamic.ar.values(), self.dynamic.level_test) if test]


@dataclass(frozen=True)
class Remarks:
    """The words of a fit, for people to read. No code reads a fact back out of them."""

    title: str = ""
    settings: Mapping[str, str] = field(default_factory=dict)
    notes: Sequence[str] = ()
    warnings: Sequence[EstimationWarning] = ()
