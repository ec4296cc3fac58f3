"""Weights that change from period to period."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .columns import Array
from .operators import Operator


@dataclass(frozen=True)
class ByPeriod:
    """One operator for each period of a panel. Periods with equal weights share the object."""

    operators: Sequence[Operator]

    def __matmul__(self, values: Array) -> Array:
        pairs = zip(self.operators, values.T, strict=True)
        return np.column_stack([operator @ period for operator, period in pairs])
