"""Check a function's keyword options against its type annotations."""

from __future__ import annotations

import functools
import inspect
import typing
from collections.abc import Callable, Iterable, Mapping
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np

from ..exceptions import UnknownOptionError


def check_choice(name: str, value: Any, valid: tuple[Any, ...]) -> None:
    """Refuse a value that is not among the valid ones, and list those."""
    if not (value is None or isinstance(value, str | Integral)) or value not in valid:
        raise UnknownOptionError(
            f"Unknown {name}={value!r}. The valid values are {', '.join(map(repr, valid))}."
        )


def check_level(level: float) -> None:
    if not 0.5 <= level < 1:
        raise UnknownOptionError(
            f"level is the coverage, from 0.5 to 1, such as 0.95; got {level!r}."
        )


def _check(name: str, value: Any, hint: Any) -> None:
    kinds = typing.get_args(hint) if typing.get_origin(hint) not in (None, Literal) else (hint,)
    optional = (None,) if type(None) in kinds else ()
    if value is None and optional:
        return
    choices = [
        c for kind in kinds if typing.get_origin(kind) is Literal for c in typing.get_args(kind)
    ]
    if choices and (isinstance(value, str) or len(kinds) == 1 + len(optional)):
        check_choice(name, value, (*choices, *optional))
    elif bool in kinds and not isinstance(value, bool | np.bool_):
        raise UnknownOptionError(f"{name} must be True or False; got {value!r}.")
    elif hint is int and not (isinstance(value, Integral) and int(value) >= 0):
        raise UnknownOptionError(f"{name} must be a whole number, 0 or more; got {value!r}.")
    elif hint is float and not (isinstance(value, Real) and 0 <= float(value) < np.inf):
        raise UnknownOptionError(f"{name} must be a number, 0 or more; got {value!r}.")


def check_known(owner: type, names: Iterable[str]) -> None:
    """Refuse a keyword that a class's constructor lacks, and list its options."""
    parameters = inspect.signature(owner.__init__).parameters  # type: ignore[misc]
    if any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        return
    for name in names:
        if name not in parameters:
            valid = ", ".join(n for n, p in parameters.items() if p.kind is p.KEYWORD_ONLY)
            raise UnknownOptionError(
                f"{owner.__name__} has no option {name!r}. The valid options are {valid}."
            )


_hints = functools.cache(typing.get_type_hints)


def check_values(function: Callable[..., Any], options: Mapping[str, Any]) -> None:
    """Refuse an option that does not fit the function's annotation."""
    for name, hint in _hints(function).items():
        if name in options:
            _check(name, options[name], hint)
