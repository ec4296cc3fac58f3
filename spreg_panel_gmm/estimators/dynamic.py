"""Dynamic panels with spatial errors (Mutl 2006), and with spatial lags."""

from __future__ import annotations

from numbers import Integral
from typing import Any, Literal

from ..core.columns import Array
from ..exceptions import InputError, UnknownOptionError
from ..inference import HypothesisTest
from ..inputs.ids import check_consecutive
from ..inputs.options import checked
from ..inputs.prepare import indexed
from .dynamic_instruments import differenced
from .dynamic_recipe import levels, recipe
from .model import STANDARD_ERRORS, ImpactOption, Model, Names, TraceMethod
from .panel import PanelEstimator
from .random_effects import Weighting
from .shared_docs import documented


@documented
class BaseGM_Dynamic(PanelEstimator):
    """`GM_Dynamic` on prepared arrays, with no validation, names or summary.

    Parameters
    ----------
    {base}
    """

    _recipe = staticmethod(recipe)
    _effects = "differenced"

    def __init__(self, y: Array, x: Array | None, w: Any, **options: Any) -> None:
        self._estimate_arrays(y, x, w, options)

    @property
    def _first_period(self) -> int:
        return 3 if self._settings.get("instruments") == "ah_diff" else 2

    @property
    def _phi_row(self) -> int:
        return len(self._data.x) + len(self._data.yend)

    @property
    def _rho_rows(self) -> slice:
        start = self._phi_row + 1
        return slice(start, start + len(self._data.w) * self._settings.get("spat_lag", False))

    def _levels(self) -> list[Array]:
        flags = (self._settings.get(name, False) for name in ("spat_lag", "spacetime_lag"))
        return levels(self._data, *flags)

    def _equation(self) -> list[Array]:
        return [differenced(column, self._first_period - 1) for column in self._levels()]

    @property
    def phi(self) -> float:
        """The coefficient of the time lag of y."""
        return float(self._fit.parameters[self._phi_row])

    @property
    def n_instruments(self) -> int:
        """The number of instruments, after pruning collinear ones."""
        return int(self._fit.details["instruments"])

    @property
    def stable(self) -> bool:
        """Whether shocks die out over time in the estimated system."""
        return bool(self._fit.details["radius"] < 1)

    @property
    def ar1_test(self) -> HypothesisTest | None:
        """Arellano and Bond's AR(1) test, which should reject; None if the panel is too short."""
        return self._serial(1)

    @property
    def ar2_test(self) -> HypothesisTest | None:
        """Arellano and Bond's AR(2) test, which should not; None if the panel is too short."""
        return self._serial(2)

    def _serial(self, order: int) -> HypothesisTest | None:
        null = f"the differenced errors have no serial correlation of order {order}"
        return self._test(self._fit.details["ar"][order - 1], f"Arellano-Bond AR({order})", null)

    @property
    def _j_name(self) -> str:
        robust = self._settings.get("robust") or self._settings.get("steps") == 2
        return "Hansen J test" if robust else "Sargan J test"


@documented
class GM_Dynamic(Model, BaseGM_Dynamic):
    r"""Dynamic panel with unit effects, spatial errors and, optionally, spatial lags of y.

    The three-step estimator of Mutl (2006), extended to

    .. math::

        y_t = \phi y_{t-1} + \rho W y_t + \eta W y_{t-1} + X_t\beta + u_t, \qquad
        u_t = \sum_r \lambda_r M_r u_t + \mu + \varepsilon_t.

    The equation is estimated in first differences, so `y`, `x`, `u` and `predy`
    are differences, and start at the third period (the fourth for "ah_diff").

    Parameters
    ----------
    {panel_data}
    {lag_weights}
    {w_error}
    method : {"filtered", "mixed", "expected", "ignore", "initial"}
        "filtered" removes the spatial correlation from the equation and from the
        instruments, and is the most precise. The rest are the thesis's. "mixed"
        and "expected" put that correlation in the weighting, "ignore" is
        Arellano and Bond's estimator, and "initial" stops at 2SLS. "expected"
        assumes that x before the sample adds the same to every unit's first y.
    weighting : {"initial", "partial", "full"}
        The error moments, as in `GM_ErrorEC`. Only "initial" stays valid when the
        unit effects are correlated with x.
    instruments : {"ab", "ah_level", "ah_diff"}
        Arellano and Bond's lags of y, period by period, or Anderson and Hsiao's
        one lagged level or lagged difference.
    y_lags : (int, int or None), optional
        For "ab", the first and the last lag of y and `yend`; None as the last means
        all. The default is (2, 4).
    x_instruments : {"diff", "levels"}
        One column of differences per regressor, or every past level period by period.
    collapse : bool, optional
        One instrument per lag, not per lag and period. By default this is done only
        if `y_lags` is not given and the instruments would outnumber half the units.
    steps : {1, 2}
        2 reweights by the clustered covariance, with Windmeijer's correction.
    robust : {None, "cluster"}
        "cluster" allows heteroskedasticity. With "ignore" it reproduces R's plm and
        takes the units to be independent; every other choice allows for λ.
    spat_lag, spacetime_lag : bool
        Add Wyₜ, and Wyₜ₋₁. Spatial lags of the collapsed instruments instrument them.
    {endogenous}
    {time_effects}
    {traces}
    {options}

    Attributes
    ----------
    {attributes}

    Examples
    --------
    >>> from libpysal.weights import lat2W
    >>> from spreg_panel_gmm import GM_Dynamic, simulation
    >>> w = lat2W(30, 30)
    >>> w.transform = "r"
    >>> sample = simulation.dynamic(w, t=8, phi=0.5, lam=0.4, seed=1)
    >>> round(GM_Dynamic(sample.y, sample.x, w).phi, 1)
    0.5
    """

    title = "GM DYNAMIC SPATIAL PANEL - FIRST DIFFERENCES"
    _has_lags = True

    @checked
    def __init__(
        self,
        y: Any,
        x: Any,
        w: Any,
        *,
        w_error: Any = None,
        method: Literal["filtered", "mixed", "expected", "ignore", "initial"] = "filtered",
        weighting: Weighting = "initial",
        instruments: Literal["ab", "ah_level", "ah_diff"] = "ab",
        y_lags: tuple[int, int | None] | None = None,
        x_instruments: Literal["diff", "levels"] = "diff",
        collapse: bool | None = None,
        steps: Literal[1, 2] = 1,
        robust: Literal["cluster"] | None = None,
        spat_lag: bool = False,
        spacetime_lag: bool = False,
        yend: Any = None,
        q: Any = None,
        name_yend: Names = None,
        name_q: Names = None,
        time_effects: bool = False,
        traces: TraceMethod = "auto",
        seed: int = 0,
        slx_lags: int = 0,
        slx_vars: Any = "all",
        ids: Any = None,
        spat_impacts: ImpactOption = False,
        vm: bool = False,
        name_y: str | Names = None,
        name_x: Names = None,
        name_w: str | None = None,
        name_ds: str | None = None,
        latex: bool = False,
    ) -> None:
        data = self._prepare(y, x, w)
        needed = 4 if instruments == "ah_diff" else 3
        if y_lags is not None:
            y_lags = _checked_lags(y_lags)
            needed = max(needed, y_lags[0] + 1)
            if instruments != "ab" and y_lags[0] != 2:
                raise UnknownOptionError(
                    f'instruments="{instruments}" uses lag 2 only; y_lags is for "ab".'
                )
        if data.t < needed:
            raise InputError(
                f"Too few periods: this dynamic model needs at least {needed}, "
                f"but the data have {data.t}."
            )
        check_consecutive(self._labels.reader.periods)
        if (spat_lag or spacetime_lag) and not data.w:
            raise InputError("spat_lag and spacetime_lag need weights in w, which is empty.")
        if method == "expected" and (spat_lag or spacetime_lag or data.yend):
            raise UnknownOptionError(
                'method="expected" is derived for exogenous regressors only, '
                "not for spatial lags of y "
                'or yend. Use method="filtered" or "mixed".'
            )
        if method == "initial" and steps == 2:
            raise UnknownOptionError(
                'method="initial" stops at the first step, so steps must be 1.'
            )
        self._estimate(
            data, method=method, weighting=weighting, instruments=instruments, y_lags=y_lags,
            x_instruments=x_instruments, collapse=collapse, steps=steps, robust=robust,
            spat_lag=spat_lag, spacetime_lag=spacetime_lag, traces=traces, seed=seed,
        )  # fmt: skip

    def _lag_names(self) -> list[str]:
        prefixes = ["W"] * self._options["spat_lag"] + ["LW"] * self._options["spacetime_lag"]
        labels = self._labels.weights.lag
        spatial = [indexed(f"{p}_{self.name_y}", label) for p in prefixes for label in labels]
        return [f"L_{self.name_y}", *spatial]

    @property
    def _clustered(self) -> bool:
        return bool(self._settings["robust"]) or self._settings["steps"] == 2

    def _settings_in_words(self) -> list[tuple[str, str]]:
        settings, kind = self._settings, self._settings["instruments"]
        if kind == "ab":
            first, last = settings["y_lags"] or (2, 4)
            kind += (
                f", lags {first} to {last or 'all'}" + ", collapsed" * self._fit.details["collapse"]
            )
        errors = STANDARD_ERRORS["cluster" if self._clustered else None]
        return [
            ("Method", f"{settings['method']}, {settings['steps']} step(s)"),
            (
                "Instrument count",
                f"{self.n_instruments} instruments ({kind}; x: {settings['x_instruments']})",
            ),
            ("Standard errors", errors + ", Windmeijer-corrected" * (settings["steps"] == 2)),
        ]

    def _tests(self) -> list[HypothesisTest]:
        return [test for test in (self.j_test, self.ar1_test, self.ar2_test) if test]

    def _notes(self) -> list[str]:
        notes = super()._notes()
        for order, test in enumerate((self.ar1_test, self.ar2_test), start=1):
            if test is None:
                needed = self._first_period + order + 1
                why = (
                    f"it needs at least {needed} periods"
                    if self.t < needed
                    else "its variance is not positive"
                )
                notes.append(f"The AR({order}) test is skipped: {why}.")
        if self.j_test is None:
            notes.append("The J test is skipped: the model is exactly identified.")
        if self._settings["method"] == "ignore" and self._clustered and len(self.lam):
            notes.append(
                "These standard errors and tests take the units to be independent, as plm does. If "
                'lambda is not zero they are wrong: use method="filtered".'
            )
        return notes


def _checked_lags(y_lags: Any) -> tuple[int, int | None]:
    if isinstance(y_lags, tuple | list) and len(y_lags) == 2:
        first, last = y_lags
        whole = isinstance(first, Integral) and (last is None or isinstance(last, Integral))
        if whole and first >= 2 and (last is None or last >= first):
            return int(first), None if last is None else int(last)
    raise UnknownOptionError(
        f"y_lags must be (first, last) with 2 <= first <= last, or (first, None); got {y_lags!r}. "
        "Lag 1 is correlated with the differenced error."
    )
