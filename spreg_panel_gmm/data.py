"""A model's numbers, aligned and in the engine's layout."""

from __future__ import annotations

from dataclasses import dataclass, field

from .core.columns import Array
from .core.operators import Operator
from .core.traces import Traces


@dataclass(frozen=True)
class Data:
    """The (N, T) columns and the weights of one model.

    `x` holds the SLX terms but no constant. `w` serves the lags of y, `w_error`
    the error process. `names` labels `x` and then `yend` in error messages.
    """

    y: Array
    x: list[Array]
    w: list[Operator]
    w_error: list[Operator]
    names: list[str]
    yend: list[Array] = field(default_factory=list)
    q: list[Array] = field(default_factory=list)
    constant: bool = False
    time_effects: bool = False

    def traces(self, method: str = "auto", seed: int = 0) -> Traces:
        """A fresh policy for the traces of one fit."""
        return Traces(self.n, method, seed, any(w.dense for w in (*self.w, *self.w_error)))

    @property
    def n(self) -> int:
        return self.y.shape[0]

    @property
    def t(self) -> int:
        return self.y.shape[1]
