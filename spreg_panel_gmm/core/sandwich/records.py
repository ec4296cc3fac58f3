"""What a sandwich covariance is asked for, what it is made from, and what it returns."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Protocol, runtime_checkable

from ...exceptions import EstimationWarning
from ..absorption.effects import Group
from ..absorption.projections import Projection
from ..arrays.columns import Columns
from ..arrays.threads import Array
from ..spatial.by_period import AnyWeights
from ..spatial.operators import Operator
from ..spatial.smooth_vectors import SmoothVectors
from .variance_shares import ContrastDf, VarianceShares

# Given a stack and a projection, yields each inner matrix Pⱼ times the stack, then each Pⱼ′.
InnerProducts = Callable[[Array, Projection], Iterator[Array]]


@runtime_checkable
class StructuredProducts(Protocol):
    """`InnerProducts` that know short ways to some of their sums."""

    def unit_ties(self, residuals: Array, projection: Projection) -> list[Array] | None:
        """Each (N, N) matrix of rᵢ′Pⱼrₖ, or None if there is no short way."""

    def summed_over_periods(self, horizon_weights: Array) -> InnerProducts:
        """The products for stacks of one period, with the responses at each horizon so weighted."""


@runtime_checkable
class SweepsUnits(Protocol):
    """A `Projection` that may have a short way to sweep each unit's part of a column."""

    def swept_unit_squares(self, column: Array) -> Array | None:
        """For each unit, the squared length of Q times its part; None if there is no short way."""


@dataclass(frozen=True)
class CovarianceSpec:
    """A choice of standard errors.

    `kind` is "classical", "white", "cluster" (by unit, or by one or two `clusters`), "spatial"
    (with the map's smooth `vectors`), "hac" or "conley" (with a `kernel` between the units, whose
    `reach` is in words) or "driscoll_kraay" (with `lags`; None for the usual rule, and the
    periods' `places` in time if some are skipped). `doubts` are warnings about the choice itself.
    """

    kind: str = "cluster"
    clusters: Sequence[Group] = ()
    kernel: Operator | None = None
    lags: int | None = None
    places: Array | None = None
    vectors: SmoothVectors | None = None
    reach: str = ""
    doubts: Sequence[EstimationWarning] = ()


@dataclass(frozen=True)
class SandwichInputs:
    """The estimation error is `loadings` times the moments `instruments`′`residuals`.

    The first `linear` instruments are the swept regressors, or their fitted values. The others
    may hold the errors themselves, as zⱼ = Pⱼε + …, and `pairs` then applies the Pⱼ. `links` are
    the weights in the Pⱼ. With `zero_diagonal`, the Pⱼ tie no unit to itself and no period to
    another. `projection` took out the effects, leaving `residual_df` degrees of freedom of the
    `observed` cells, which `cells` marks if there are gaps.

    If the Pⱼ act on each period alike and alone, `period_projection` is the projection of one
    period, and `period_inners` may hold each Pⱼ of one period in full. `exact` says that `pairs`
    is accurate to many digits.
    """

    residuals: Array
    instruments: Columns
    loadings: Array
    linear: int
    projection: Projection
    residual_df: float
    observed: int
    pairs: InnerProducts | None = None
    links: Sequence[AnyWeights] = ()
    zero_diagonal: bool = False
    cells: Array | None = None
    period_projection: Projection | None = None
    period_inners: Sequence[Array] = ()
    exact: bool = True

    @property
    def quadratic_loadings(self) -> Array:
        """The loadings on the moments whose instruments hold the errors."""
        return self.loadings[:, self.linear :]


@dataclass(frozen=True)
class Sandwich:
    """A covariance, each row's degrees of freedom, and the clusters or periods that it rests on.

    `shares` divides the variances among the clusters, if that was asked for. With `contrast_df`,
    each contrast has degrees of freedom of its own. `pairs` is what pairs of clusters add.
    """

    covariance: Array
    df: Array
    counts: list[int] = field(default_factory=list)
    lags: int = 0
    shares: VarianceShares | None = None
    contrast_df: ContrastDf | None = None
    pairs: Array | None = None
