"""What a recipe returns, and the warnings that every fit is checked for."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..core.columns import Array
from ..core.linear import Statistic
from ..core.operators import Filter
from ..core.solver import ON_EDGE, admissible_range, reach
from ..core.traces import Traces
from ..exceptions import (
    ApproximationWarning,
    BoundaryWarning,
    ConvergenceWarning,
    EstimationWarning,
)


@dataclass
class Fit:
    """Estimates in the order of `betas`, with their covariance.

    `k` of them are regression coefficients. `details` holds what only one family reports.
    """

    parameters: Array
    covariance: Array
    k: int
    sigma2: float
    j_test: Statistic | None
    traces: Traces
    iterations: int = 1
    converged: bool = True
    warnings: list[EstimationWarning] = field(default_factory=list)
    details: dict[str, Any] = field(default_factory=dict)


def common_warnings(fit: Fit, filters: dict[str, Filter]) -> list[EstimationWarning]:
    """Warnings on the admissible range of each named filter, convergence and accuracy."""
    found: list[EstimationWarning] = []
    for name, spatial in filters.items():
        if not spatial.operators:
            continue
        radii = [w.radius for w in spatial.operators]
        edge = reach(admissible_range([radii], len(radii)), spatial.coefficients)
        if max(edge, spatial.radius()) > ON_EDGE:
            values = ", ".join(f"{value:.4g}" for value in spatial.coefficients)
            found.append(
                BoundaryWarning(
                    f"{name} = {values} is on or outside the boundary of its admissible range. "
                    "The standard errors are not reliable there. The model may be misspecified, "
                    "or its instruments weak."
                )
            )
    if not fit.converged:
        found.append(
            ConvergenceWarning(
                f"The estimates did not converge in {fit.iterations} iteration(s). "
                "Raise max_iter where the model has it, or simplify the model."
            )
        )
    if fit.traces.error > 0.05:
        found.append(
            ApproximationWarning(
                f"Approximate traces add noise of about {fit.traces.error:.2f} standard errors, as "
                'a spatial parameter is near its boundary. Try another seed, or traces="exact".'
            )
        )
    if not np.isfinite(fit.covariance).all():
        found.append(ConvergenceWarning("The covariance of the estimates is not finite."))
    return found
