"""What the public classes add to the Base ones: checked input, names, tables and methods."""

from __future__ import annotations

import inspect
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar, Literal, Self

import numpy as np
import pandas as pd
from formulaic.utils.context import capture_context
from scipy import special

from ..core.columns import Array
from ..data import Data
from ..exceptions import InputError
from ..inference import HypothesisTest
from ..inputs import formulas
from ..inputs.ids import few
from ..inputs.options import check_level
from ..inputs.prepare import indexed, prepare
from ..postestimation import impacts, prediction, wald
from ..report import html, summary
from .base import Estimator
from .panel import StaticPanelEstimator

TraceMethod = Literal["auto", "exact", "approximate"]
ImpactOption = bool | Literal["simple", "full", "power", "all"] | None
Names = Sequence[str] | None


class Model(Estimator):
    """The results and the methods that every fitted model has."""

    _options: dict[str, Any]
    _formula: formulas.Design | None = None
    _has_lags: ClassVar[bool] = False
    _has_errors: ClassVar[bool] = True
    title: str

    def _prepare(self, y: Any, x: Any, w: Any) -> Data:
        options = self._options
        data, labels = prepare(
            y, x, w, options, effects=self._effects, lags=self._has_lags, errors=self._has_errors
        )
        self._labels, self._input_warnings = labels, labels.warnings
        self._shown = {key: bool(options[key]) for key in ("vm", "latex", "spat_impacts")}
        self.name_y, self.name_q = labels.y, labels.q
        self.name_ds, self.name_w = options["name_ds"] or "unknown", options["name_w"] or "unknown"
        exogenous = [*["CONSTANT"] * data.constant, *data.names[: len(data.x)]]
        self.name_yend = [*labels.yend, *self._lag_names()]
        errors = [indexed("lambda", label) for label in labels.weights.error]
        errors += ["sigma2_v", "sigma2_1"] * (self._effects == "random")
        self.name_z = [*exogenous, *self.name_yend, *errors]
        # As in spreg, name_x runs on to the error parameters if nothing comes between.
        self.name_x = exogenous if self.name_yend else list(self.name_z)
        if repeated := {name for name in self.name_z if self.name_z.count(name) > 1}:
            raise InputError(
                f"Several parameters would be called {few(sorted(repeated))}. Drop the duplicate "
                "column if it is the same variable twice (collinear), or else rename it."
            )
        return data

    def _lag_names(self) -> list[str]:
        labels = self._labels.weights.lag if self._has_lags else {}
        return [indexed(f"W_{self.name_y}", label) for label in labels]

    def _settings_in_words(self) -> list[tuple[str, str]]:
        """How the model was estimated, for the summary."""
        raise NotImplementedError

    def _tests(self) -> list[HypothesisTest]:
        return [self.j_test] if self.j_test else []

    def _notes(self) -> list[str]:
        return list(self._labels.notes)

    def _by_unit(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, index=self._index_parts()[0], name=name)

    def _by_period(self, values: Array, name: str) -> pd.Series:
        return pd.Series(values, index=self._index_parts()[1], name=name)

    def _index_parts(self) -> tuple[pd.Index, pd.Index]:
        """The units, and the periods that have residuals."""
        units, periods = self._labels.reader.unit_labels, self._labels.reader.periods
        periods = periods[self._first_period :]
        return units.rename(units.name or "unit"), periods.rename(periods.name or "period")

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: pd.DataFrame,
        w: Any,
        *,
        unit: Any = None,
        time: Any = None,
        ids: Any = None,
        **options: Any,
    ) -> Self:
        """Fit the model to a long table, whose rows may come in any order.

        Parameters
        ----------
        formula : str
            Such as ``"np.log(y) ~ x1 + C(group) + [x2 ~ z1 + z2]"``, where the
            brackets make x2 endogenous, with the instruments z1 and z2.
        data : DataFrame or GeoDataFrame
            One row per unit and period.
        w : weights, list or dict
            As in the constructor. Rows are matched to the weights by id.
        unit, time : str, optional
            The columns that identify the rows. By default the index does.
        ids : sequence, optional
            The units in the weights' order, if the weights lack the data's ids.
        **options
            The constructor's options.

        Returns
        -------
        Model
            The fitted model.
        """
        absorbs = cls._effects in ("fixed", "differenced")
        design = formulas.parse(formula, absorbs, capture_context(1) or {})
        design.unit, design.time = unit, time
        index = formulas.labelled(data, unit, time, cls._effects != "none")
        if "yend" in design.specs:
            if "yend" not in inspect.signature(cls).parameters:
                raise InputError(
                    f"{cls.__name__} takes no endogenous regressors. Use GM_ComboFE or GM_ComboRE "
                    "with w=[] and the weights in w_error."
                )
            if "yend" in options or "q" in options:
                raise InputError("Give endogenous regressors in the formula or as yend, not both.")
            options |= {role: design.table(role, data, index) for role in ("yend", "q")}
        elif options.get("yend") is not None and unit is not None:
            raise InputError("Name endogenous regressors in the formula, as in y ~ x + [x2 ~ z].")
        if not absorbs:
            options.setdefault("constant", design.constant)
        constructor: Any = cls
        y, x = (design.table(role, data, index) for role in ("y", "x"))
        model = constructor(y, x, w, ids=ids, **options)
        if not model._labels.reader.matched_by_id:
            formulas.check_no_unused_ids(data, model._labels.weights.units.known)
        model._formula = design
        return model

    @property
    def z_stat(self) -> list[tuple[float, float]]:
        """The z statistic and its p-value for each row of `betas`."""
        z = self.betas.ravel() / self.std_err
        return list(zip(z.tolist(), (2 * special.ndtr(-np.abs(z))).tolist(), strict=True))

    @cached_property
    def output(self) -> pd.DataFrame:
        """The estimates as a DataFrame, with spreg's column names."""
        z, p = np.array(self.z_stat).reshape(-1, 2).T
        numbers = {"coefficients": self.betas.ravel(), "std_err": self.std_err}
        return pd.DataFrame({"var_names": self.name_z, **numbers, "zt_stat": z, "prob": p})

    @cached_property
    def summary(self) -> str:
        """The results as text, in spreg's layout."""
        return summary.text(self)

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Normal confidence intervals.

        Parameters
        ----------
        level : float
            The coverage, such as 0.95.

        Returns
        -------
        DataFrame
            The columns ``lower`` and ``upper``, by parameter.
        """
        check_level(level)
        margin, estimates = special.ndtri((1 + level) / 2) * self.std_err, self.betas.ravel()
        return pd.DataFrame({"lower": estimates - margin, "upper": estimates + margin}, self.name_z)

    def to_frame(self) -> pd.DataFrame:
        """Fitted values and residuals, ready to join to a GeoDataFrame.

        Returns
        -------
        DataFrame
            The columns ``y``, ``predy``, ``u`` and ``e_filtered``, and with lags of y
            ``predy_e`` and ``e_pred``. The index is (unit, period), or the unit in a
            cross-section.
        """
        units, periods = self._index_parts()
        index = units
        if self._effects != "none":
            index = pd.MultiIndex.from_product([periods, units]).swaplevel()
        names = ["y", "predy", "u", "e_filtered"]
        if len(self.rho) and self.e_pred is not None:
            names += ["predy_e", "e_pred"]
        return pd.DataFrame({name: getattr(self, name).ravel() for name in names}, index)

    def impacts(
        self,
        *,
        horizon: Literal["short", "long"] | None = None,
        traces: TraceMethod = "auto",
        seed: int = 0,
    ) -> pd.DataFrame:
        """Average direct, indirect and total effects of each regressor.

        They hold for weights of any scaling. Standard errors use the delta method.

        Parameters
        ----------
        horizon : {"short", "long"}, optional
            For a dynamic model, only the short or only the long run.
        traces : {"auto", "exact", "approximate"}
            How traces of inverses are found; "auto" is as in the estimators.
        seed : int
            The seed of approximate traces.

        Returns
        -------
        DataFrame
            By variable: ``direct``, ``indirect`` and ``total``, and for each its
            ``_se`` and ``_p``. Without a `horizon`, a dynamic model has the index
            (horizon, variable).
        """
        return impacts.table(self, horizon, traces, seed)

    def wald_test(self, restrictions: str | Sequence[str] | Mapping[str, float]) -> HypothesisTest:
        """Test linear restrictions on named parameters.

        Parameters
        ----------
        restrictions : str, list of str or dict
            Equations such as ``"x1 + x2 = 1, lambda[1] = lambda[2]"``. A bare name
            is tested against zero, and a dict gives a value for each name.

        Returns
        -------
        HypothesisTest
            The chi-squared test of them all.
        """
        return wald.test(self, restrictions)

    def predict(
        self,
        x: Any = None,
        *,
        yend: Any = None,
        steps: int | None = None,
        random_effects: bool = False,
    ) -> pd.Series:
        """Predict y for the same units from new regressors.

        Models with lags of y use their reduced form, and dynamic ones forecast
        period after period. Fixed effects are included. A period that the fit has
        not seen takes the last time effect.

        Parameters
        ----------
        x : array_like or DataFrame, optional
            The regressors for every unit, in any layout of the constructor, without
            SLX terms; for a model from a formula, a table like its `data`. By default
            the fitted data.
        yend : array_like or DataFrame, optional
            The endogenous regressors, unless the formula names them.
        steps : int, optional
            The periods to forecast, for a dynamic model with no regressors.
        random_effects : bool
            Whether to add the predicted unit effects of a random-effects model.

        Returns
        -------
        Series
            Labelled by (unit, period), or by unit in a cross-section, and in the
            order of the rows of a long `x`.
        """
        return prediction.predict(self, x, yend, steps, random_effects)

    def _repr_html_(self) -> str:
        return html.model_html(self)

    def __repr__(self) -> str:
        if not hasattr(self, "betas"):
            return f"<{type(self).__name__}: not fitted>"
        size = f"{self.n_units:,} units" + f" × {self.t} periods" * (self._effects != "none")
        return f"<{type(self).__name__}: {self.name_y}, {size}, {len(self.betas)} parameters>"


class StaticPanelModel(Model, StaticPanelEstimator):
    """A panel model whose summary tests for serial correlation, and says what to do about it."""

    def _tests(self) -> list[HypothesisTest]:
        return [test for test in (self.j_test, self.serial_test) if test]

    def _notes(self) -> list[str]:
        notes = super()._notes()
        if self.serial_test is None:
            notes.append("The serial-correlation test is skipped: it needs at least 3 periods.")
        elif self.serial_test.pvalue < 0.05 and self._settings.get("robust") != "cluster":
            remedy = (
                "a fixed-effects model with " * (self._effects == "random") + 'robust="cluster"'
            )
            notes.append(
                "The residuals are serially correlated, so these standard errors are likely too "
                f"small. Switch to {remedy}."
            )
        return notes


STANDARD_ERRORS = {
    None: "homoskedastic errors",
    "white": "robust to heteroskedasticity",
    "unit": "robust to a variance per unit",
    "cluster": "clustered by unit",
}
