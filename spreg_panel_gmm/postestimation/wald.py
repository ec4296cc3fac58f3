"""Wald tests of linear restrictions on named parameters."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

import numpy as np
from formulaic.errors import FormulaicError
from formulaic.utils.constraints import LinearConstraints

from ..core.hypothesis import HypothesisTest, describe
from ..core.linear import Statistic, inverse_root
from ..estimators.fit import Fit
from ..exceptions import InputError
from ..inputs.ids import few


def test(fit: Fit, restrictions: str | Sequence[str] | Mapping[str, float]) -> HypothesisTest:
    """See `Model.wald_test`."""
    names = fit.names
    if isinstance(restrictions, Mapping):
        restrictions = [f"{name} = {float(value)!r}" for name, value in restrictions.items()]
    text = restrictions if isinstance(restrictions, str) else ", ".join(map(str, restrictions))
    # Names may hold brackets and operators, so they become symbols before parsing.
    longest_first = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    symbols = [f"_p{j}" for j in range(len(names))]
    coded = re.sub(
        rf"(?<![\w.])({longest_first})(?![\w\[])", lambda m: symbols[names.index(m[1])], text
    )
    coded = re.sub(
        r"\b\d+\.?\d*[eE][+-]?\d+",
        lambda m: np.format_float_positional(float(m[0]), trim="-"),
        coded,
    )
    problem = InputError(
        f"Cannot read the restrictions {text!r}. Write linear equations such as 'a + b = 1, c = 0' "
        f"in the parameters {few(names, 30)}."
    )
    try:
        # The parser would read a sign after another operator as part of that operator.
        parsed = LinearConstraints.from_spec(
            re.sub(r"([=,*/])\s*([+-]\s*[\w.]+)", r"\1(\2)", coded), symbols
        )
    except (FormulaicError, KeyError, RuntimeError, ValueError, TypeError) as error:
        raise problem from error
    matrix, values = parsed.constraint_matrix, parsed.constraint_values
    if not matrix.size or not matrix.any(axis=1).all():
        raise problem
    if np.linalg.matrix_rank(np.column_stack([matrix, values])) > np.linalg.matrix_rank(matrix):
        raise InputError(f"The restrictions {text!r} contradict each other.")
    root = inverse_root(matrix @ fit.covariance @ matrix.T)
    distance = root @ (matrix @ fit.parameters - values)
    equations = [
        part if "=" in part else f"{part} = 0" for part in map(str.strip, coded.split(","))
    ]
    null = re.sub(r"_p(\d+)", lambda m: names[int(m[1])], ", ".join(equations))
    return describe(Statistic(float(distance @ distance), len(root)), "Wald test", null)
