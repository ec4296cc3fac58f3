"""What a model absorbs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from .columns import Array, Columns, project_out, unit_means, within
from .operators import time_effect_basis


@dataclass(frozen=True, eq=False)
class Group:
    """A grouping of the cells: (N, T) `codes` into `levels`, with −1 where the group is unknown.

    As an effect it is a dummy for each level, times the (N, T) `slope` if there is one.
    """

    name: str
    codes: Array
    levels: Sequence[Any]
    slope: Array | None = None


@dataclass(frozen=True)
class Effects:
    """A fixed effect for each unit, for each period, both or neither, and for further `groups`."""

    units: bool = False
    periods: bool = False
    groups: tuple[Group, ...] = ()

    @property
    def names(self) -> list[str]:
        return ["unit"] * self.units + ["period"] * self.periods + [g.name for g in self.groups]

    def __str__(self) -> str:
        if self.groups:
            return f"the effects ({', '.join(self.names)})"
        if self.units:
            return f"the unit{' and time' * self.periods} fixed effects"
        return "the time effects" if self.periods else "the constant"

    def sweep(self, columns: Columns) -> list[Array]:
        """The columns with the effects taken out."""
        basis = time_effect_basis(len(columns[0])) if self.periods else None
        return project_out(within(columns) if self.units else columns, basis)

    def count(self, n: int, t: int, constant: bool) -> int:
        """The degrees of freedom that the effects use, beyond a constant."""
        return n * self.units + (t - (self.units or constant)) * self.periods

    def values(self, column: Array, constant: bool) -> tuple[Array, Array]:
        """The effects in a column, (N, 1) and (1, T). The units or a constant hold the level."""
        periods = column.mean(axis=0, keepdims=True) * self.periods
        return unit_means(column) * self.units, periods - periods.mean() * (self.units or constant)
