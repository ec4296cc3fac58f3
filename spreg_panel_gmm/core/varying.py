"""Weights that change from period to period."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .columns import Array


@dataclass(frozen=True)
class ByPeriod:
    """One map for each period of a panel. Periods with equal weights share the object."""

    operators: Sequence[Any]

    def __matmul__(self, values: Array) -> Array:
        pairs = zip(self.operators, values.T, strict=True)
        return np.column_stack([operator @ period for operator, period in pairs])
