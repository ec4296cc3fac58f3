"""The result of a hypothesis test."""

from __future__ import annotations

from dataclasses import dataclass

from .linear import Statistic


@dataclass(frozen=True)
class HypothesisTest:
    """The result of a hypothesis test.

    Attributes
    ----------
    name : str
        The test's name.
    null : str
        The null hypothesis, in words.
    statistic : float
        The test statistic.
    df : int or None
        Degrees of freedom of a chi-squared statistic; None for a standard normal one.
    pvalue : float
        The p-value.
    note : str
        Anything to know before reading the result.
    """

    name: str
    null: str
    statistic: float
    df: int | None
    pvalue: float
    note: str = ""

    def __str__(self) -> str:
        law = "z" if self.df is None else f"chi2({self.df})"
        text = f"{self.name}: {law} = {self.statistic:.4f}, p = {self.pvalue:.4f}\nH0: {self.null}"
        return f"{text}\nNote: {self.note}" if self.note else text


def describe(statistic: Statistic, name: str, null: str, note: str = "") -> HypothesisTest:
    """Put a bare statistic into words."""
    return HypothesisTest(name, null, statistic.value, statistic.df, statistic.pvalue, note)


def serial_test(statistic: Statistic | None) -> HypothesisTest | None:
    null = "the errors are uncorrelated over time"
    return None if statistic is None else describe(statistic, "Serial correlation", null)
