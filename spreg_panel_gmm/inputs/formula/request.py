"""A call of `from_formula`, and the design that its formula describes."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ...exceptions import InputError
from ...messages import few
from ..weights.read_weights import ModelWeights
from . import syntax
from .design import Design


@dataclass(frozen=True)
class Request:
    """The arguments of `from_formula`. `constant` is the user's own choice, if any.

    With `reference_levels`, categories drop a level even if the formula has no constant.
    """

    formula: str
    data: pd.DataFrame
    unit: Any
    time: Any
    context: Mapping[str, Any]
    constant: bool | None = None
    reference_levels: bool = False


def parse(
    request: Request,
    parts: syntax.FormulaParts,
    weights: ModelWeights,
    *,
    absorbs_constant: bool,
    panel: bool,
    gaps: bool,
    keeps_periods: bool,
) -> Design:
    """The design of a request, before it has seen any data. See `Design` for the options."""
    texts = {**parts.texts, "y": f"0 + {parts.texts['y']}"}
    # With effects in the model, categories need a reference level whatever the formula says.
    if absorbs_constant or request.reference_levels:
        texts["x"] += " + 1"
    terms = {role: syntax.terms_of(text) for role, text in texts.items()}
    in_both = [str(term) for term in terms.get("yend", []) if term.degree and term in terms["x"]]
    if in_both:
        raise InputError(
            f"{few(in_both)} is both exogenous and endogenous. Name it only inside the brackets."
        )
    return Design(
        texts=parts.texts,
        terms=terms,
        constant=any(str(term) == "1" for term in terms["x"]),
        effects=parts.effects,
        unit=request.unit,
        time=request.time,
        weights=weights,
        panel=panel,
        gaps=gaps,
        keeps_periods=keeps_periods,
        context=_used_context(request),
    )


def _used_context(request: Request) -> dict[str, Any]:
    """The caller's functions and values that the formula names."""
    context = request.context
    words = set(re.findall(r"[^\W\d]\w*", request.formula))
    # A Series from the caller would be aligned on row numbers, not on the data's index.
    return {
        word: context[word]
        for word in words
        if word in context and not isinstance(context[word], pd.Series)
    }
