"""Check a function's keyword options against its type annotations."""

from __future__ import annotations

import functools
import inspect
import typing
from collections.abc import Callable
from numbers import Integral, Real
from typing import Any, Literal, TypeVar

import numpy as np

from ..exceptions import UnknownOptionError

_Function = TypeVar("_Function", bound=Callable[..., Any])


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


def checked(init: _Function) -> _Function:
    """Validate a constructor's keyword-only options, and keep them in `self._options`."""
    parameters = inspect.signature(init).parameters
    defaults = {n: p.default for n, p in parameters.items() if p.kind is p.KEYWORD_ONLY}
    hints = typing.get_type_hints(init)

    @functools.wraps(init)
    def wrapper(self: Any, *args: Any, **options: Any) -> None:
        for name, value in options.items():
            if name not in parameters:
                raise UnknownOptionError(
                    f"{type(self).__name__} has no option {name!r}. "
                    f"The valid options are {', '.join(defaults)}."
                )
            _check(name, value, hints[name])
        self._options = {**defaults, **options}
        init(self, *args, **options)
        # The fit holds its own copies; the caller's tables and weights are let go.
        del self._options

    return typing.cast(_Function, wrapper)
