"""What the public classes add to the Base ones: checked input, names, tables and methods."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, Self, cast

import pandas as pd
from formulaic.utils.context import capture_context

from ..core.numerics.hypothesis_tests import HypothesisTest
from ..core.spatial.traces import TraceMethod
from ..estimators.common.recipe import Recipe
from ..estimators.common.run import run
from ..exceptions import InputError, UnknownOptionError
from ..fit.record import Fit, fit_of
from ..inputs.assembly.panel import Panel
from ..inputs.assembly.prepare import check_names, prepare
from ..inputs.formula.request import Request
from ..inputs.options import check_known, check_values, parameters_of
from ..inputs.table_types import as_pandas
from ..postestimation.events import event_study
from ..postestimation.fitted import frames
from ..postestimation.hypotheses import chow, estimate, likelihood, wald
from ..postestimation.impacts import averages, by_unit_and_order, following, marginal
from ..postestimation.prediction import forecast, predict, scenario
from ..postestimation.reviews import row_sum_leak
from ..report.summary import html_summary, text_summary
from ..report.summary.impact_table import ImpactFrame
from . import habits, other_packages
from .refits.call import Call
from .spreg_attributes import Results

ImpactOption = bool | Literal["simple", "full", "power", "all"] | None
Names = Sequence[str] | None


def _check_not_after_the_fit(recipe: Recipe[Any], robust: Any) -> None:
    """In the papers' classes `robust` also weights the moments, so it has fewer values."""
    if recipe.asking_for or not (isinstance(robust, str) and robust in ("spatial", "conley")):
        return
    raise UnknownOptionError(
        f'Only GM_Panel takes robust="{robust}" in its constructor. Fit this model without it, '
        f'and call with_errors("{robust}"), which says so if the method does not allow them.'
    )


class _ConstructorSignature:
    """Shows `__init__` as a class's signature, where Sphinx and others would show `__new__`."""

    def __get__(self, instance: Any, owner: Any) -> inspect.Signature:
        _self, *parameters = inspect.signature(owner.__init__).parameters.values()
        return inspect.Signature(parameters)


class Model(Results):
    """The results and the methods that every fitted model has."""

    title: str
    __signature__ = _ConstructorSignature()

    def __new__(cls, *arguments: Any, **options: Any) -> Self:
        # Python's own error for a misspelt option would not list the valid ones.
        other_packages.check_options(cls, options)
        check_known(cls, options)
        return super().__new__(cls)

    # A type checker that saw this method would accept any misspelt attribute.
    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> Any:
            if hasattr(type(self), name):
                # A result that this model lacks has words of its own, which Python has dropped.
                return object.__getattribute__(self, name)
            raise other_packages.no_attribute(self, name)

    def _estimate(self, arguments: Mapping[str, Any]) -> None:
        """Fit the class's recipe to the constructor's arguments, given by name."""
        constructor = self._public_constructor()
        _check_not_after_the_fit(self._recipe, arguments["robust"])
        check_values(constructor, arguments)
        panel, options = self._prepare(arguments)
        fit = run(self._recipe_for(panel), panel, options)
        check_names(fit.names)
        title = fit.remarks.title or self.title
        fit = fit.with_remarks(title=title, warnings=row_sum_leak.warnings(fit))
        _self, *names = parameters_of(constructor)
        self._call = Call.of({name: arguments[name] for name in names}, panel.labels)
        self._adopt(self._reviewed(fit))

    @classmethod
    def _public_constructor(cls) -> Callable[..., None]:
        """That of our own class, as a user's subclass may have one with other arguments."""
        return next(vars(base)["__init__"] for base in cls.__mro__ if "_recipe" in vars(base))

    def _unused_after(self, changes: Mapping[str, Any]) -> list[str]:
        """The options of this fit that the model of an `update` has no use for."""
        return []

    def _prepare(self, arguments: Mapping[str, Any]) -> tuple[Panel, Any]:
        """The checked data, and the recipe's options."""
        recipe = self._recipe
        panel = prepare(arguments["y"], arguments["x"], arguments["w"], arguments, recipe.form)
        options = recipe.choose(arguments)
        if recipe.check:
            recipe.check(panel, options)
        return panel, options

    def _recipe_for(self, panel: Panel) -> Recipe[Any]:
        """The method that fits this panel."""
        return self._recipe

    def _adopt(self, fit: Fit) -> None:
        labels, rows = fit.panel.labels, fit.rows
        self.title = fit.remarks.title
        self.name_y = labels.y
        self.name_q = labels.q
        self.name_ds = labels.data_set
        self.name_w = labels.w
        self.name_z = fit.names
        # As in spreg, the lags of y count as endogenous, and name_x runs on to the error
        # parameters if nothing comes between.
        self.name_yend = self.name_z[rows.yend.start : rows.lags_of_y.stop]
        self.name_x = self.name_z[: rows.x.stop] if self.name_yend else list(self.name_z)
        super()._adopt(fit)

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
        context = capture_context(1) or {}
        request = Request(formula, as_pandas(data), unit, time, context, options.get("constant"))
        constructor = cast(Any, cls)
        return constructor(request, None, w, ids=ids, **options)

    def update(self, **changes: Any) -> Self:
        """Fit the same model again, with other weights, options, data or formula.

        All else is as it was in this fit, even if you have edited the data or the weights since.
        That includes standard errors that `with_errors` chose.

        Parameters
        ----------
        **changes
            Any arguments of the constructor, such as ``w=`` or ``model=``. A model from
            `from_formula` takes ``formula``, ``data``, ``unit`` and ``time`` in place of y and x.

        Returns
        -------
        Model
            A new result. This one is unchanged.

        Notes
        -----
        An option goes when what it describes is replaced: `name_w` with `w`, `cluster` with
        `robust`, or `slx_vars` with a `model` that has no lags of x.

        An array of over a million values is not copied. If it has been edited, or the model was
        pickled, `update` asks for it again. A pickle keeps only those columns of a formula's
        table that the fit has used or that hold labels.

        Examples
        --------
        >>> from spreg_panel_gmm import GM_Panel, datasets
        >>> panel = datasets.load_st_louis()
        >>> model = GM_Panel.from_formula("HR ~ RDAC", panel.data, panel.w)
        >>> model.update(formula="HR ~ RDAC + PE", model="sem").name_z
        ['RDAC', 'PE', 'lambda']
        """
        if self._call is None:
            raise InputError("This model does not know the call that made it. Fit it again.")
        context = (capture_context(1) or {}) if "formula" in changes else {}
        labels = self._fit.equation.given_panel.labels
        arguments, errors = self._call.changed(
            changes, labels, context, self._unused_after(changes)
        )
        model = type(self).__new__(type(self))
        if errors is None:
            self._public_constructor()(model, **arguments)
            return model
        # The warnings that count are those of the fit with its final standard errors.
        model._announces = False  # noqa: SLF001
        self._public_constructor()(model, **arguments)
        return model.with_errors(**errors)

    @property
    def z_stat(self) -> list[tuple[float, float]]:
        """The z or t statistic and its p-value for each row of `betas`."""
        return list(zip(self.output["zt_stat"].tolist(), self.output["prob"].tolist(), strict=True))

    @cached_property
    def output(self) -> pd.DataFrame:
        """The estimates as a DataFrame, with spreg's column names."""
        return frames.output(self._fit)

    @cached_property
    def summary(self) -> habits.SummaryText:
        """The results as text, in spreg's layout. It is a str, and ``summary()`` gives it too."""
        return habits.SummaryText(text_summary.text(self._fit))

    params = property(habits.params)
    bse = property(habits.bse)
    tvalues = property(habits.tvalues)
    pvalues = property(habits.pvalues)
    nobs = property(habits.nobs)
    resid = property(habits.resid)
    fittedvalues = property(habits.fittedvalues)
    rsquared = property(habits.rsquared)
    cov_type = property(habits.cov_type)
    endog_names = property(habits.endog_names)
    cov_params = habits.cov_params
    tidy = habits.tidy
    diagnostics = habits.diagnostics
    moran_by_period = habits.moran_by_period

    def conf_int(self, level: float = 0.95, *, alpha: float | None = None) -> pd.DataFrame:
        """Confidence intervals, from the distribution that the p-values use.

        Parameters
        ----------
        level : float
            The coverage, such as 0.95.
        alpha : float, optional
            One less the coverage, as in statsmodels. It replaces `level`.

        Returns
        -------
        DataFrame
            The columns ``lower`` and ``upper``, by parameter.
        """
        return frames.intervals(self._fit, level if alpha is None else 1 - alpha)

    def to_frame(self) -> pd.DataFrame:
        """Fitted values and residuals, ready to join to a GeoDataFrame.

        Returns
        -------
        DataFrame
            The columns ``y``, ``predy``, ``u`` and ``e_filtered``, and with lags of y
            ``predy_e`` and ``e_pred``. The index is (unit, period), or the unit in a
            cross-section.
        """
        return frames.fitted(self._fit)

    def impacts(
        self,
        *,
        horizon: Literal["short", "long"] | None = None,
        traces: TraceMethod = "auto",
        seed: int = 0,
    ) -> pd.DataFrame:
        """Average direct, indirect and total effects of each regressor.

        They hold for weights of any scaling. Standard errors use the delta method. The row of x
        includes ``slag(x)``, and in the long run ``lag(x)``. For a variable that enters a square
        or an interaction, use `marginal_impacts`.

        Parameters
        ----------
        horizon : {"short", "long"}, optional
            For a model with time lags, of y or in its formula, the short or the long run.
        traces : {"auto", "exact", "approximate"}
            How traces of inverses are found; "auto" is as in the estimators.
        seed : int
            The seed of approximate traces.

        Returns
        -------
        DataFrame
            By variable: ``direct``, ``indirect`` and ``total``, and for each its
            ``_se`` and ``_p``. Without a `horizon`, a dynamic model has the index
            (horizon, variable). Jupyter shows it as a paper would.
        """
        horizons = averages.horizons(self._fit, horizon)
        table = averages.table(self._fit, horizons, traces, seed)
        notes, part_of = (
            following.notes(self._fit, horizons),
            following.part_of(self._fit, horizons),
        )
        return ImpactFrame.of(table, notes, part_of=part_of)

    def marginal_impacts(
        self,
        variables: str | Sequence[str] | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        by: Any = None,
        horizon: Literal["short", "long"] | None = None,
        traces: TraceMethod = "auto",
        seed: int = 0,
    ) -> pd.DataFrame:
        """The impacts of variables through every term that they enter.

        A variable rises in one cell of the sample. The direct impact is the change in that cell's
        y, and the indirect one the sum of the changes in all other units. Both are averaged over
        the cells. A dummy goes from 0 to 1, and a category from its reference to each other level.

        Parameters
        ----------
        variables : str or list of str, optional
            Columns that the formula reads, or parts of it such as ``"np.log(x)"``. By default
            every column, and every dummy that the formula makes.
        at : dict, optional
            Values to give some variables in all cells, such as ``{"z": [0, 1, 2]}``. Lists are
            crossed, and each adds a level to the index.
        by : str, list of str or array_like, optional
            Columns by whose values the cells are split, or labels by unit or by row.
        horizon : {"short", "long"}, optional
            For a model with time lags, of y or in its formula, only one of the two.
        traces : {"auto", "exact", "approximate"}
            How direct impacts are found. "auto" is exact up to 1,000 units.
        seed : int
            The seed of approximate ones.

        Returns
        -------
        DataFrame
            The columns of `impacts`. The index has any horizon, the variable, and then the values
            of `at` and the groups of `by`.
        """
        found = marginal.impacts(self._fit, variables, at, by, horizon, traces, seed)
        return ImpactFrame.of(found.table, found.notes)

    def impacts_by_unit(
        self,
        variable: str,
        *,
        horizon: Literal["short", "long"] = "short",
        period: Any = None,
        traces: TraceMethod = "auto",
        seed: int = 0,
    ) -> pd.DataFrame:
        """Each unit's impacts of one regressor, ready to map. Their means are `impacts`.

        Parameters
        ----------
        variable : str
            The regressor. With regimes, its plain name: each unit has its regime's slopes.
        horizon : {"short", "long"}
            For a dynamic model, within the period or in the long run.
        period : optional
            Whose weights and regimes to use, if they change over time.
        traces : {"auto", "exact", "approximate"}
            How the direct impacts are found. "auto" is exact up to 1,000 units.
        seed : int
            The seed of approximate ones.

        Returns
        -------
        DataFrame
            By unit, the change in its y when the regressor rises by one there (``direct``), in all
            other units (``spill_in``) or everywhere (``total``); and the sum of the changes in
            the other units' y when it rises there alone (``spill_out``).
        """
        return by_unit_and_order.by_unit(self._fit, variable, horizon, period, traces, seed)

    def impacts_by_order(
        self,
        orders: int = 5,
        *,
        horizon: Literal["short", "long"] = "short",
        period: Any = None,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Average impacts split by the steps that they take from neighbour to neighbour.

        Order 0 stays at home, order 1 reaches the neighbours and order 2 theirs, of which the
        unit itself is one. Over all orders they sum to `impacts`.

        Parameters
        ----------
        orders : int
            The highest order.
        horizon : {"short", "long"}
            For a dynamic model, within the period or in the long run.
        period : optional
            Whose weights and regimes to use, if they change over time.
        seed : int
            The seed of the random probes that find direct impacts beyond 1,000 units.

        Returns
        -------
        DataFrame
            The columns of `impacts`, by (variable, order). With regimes, each unit has its
            regime's slopes.
        """
        table = by_unit_and_order.by_order(self._fit, orders, horizon, period, seed)
        return ImpactFrame.of(table, following.notes(self._fit, [horizon]))

    def event_study(
        self,
        term: str | None = None,
        *,
        by_group: bool = False,
        traces: TraceMethod = "auto",
        seed: int = 0,
    ) -> pd.DataFrame:
        """The impacts of the formula's ``i()`` dummies by event time, and a test of the leads.

        Parameters
        ----------
        term : str, optional
            If there are several ``i()`` terms, the text of one, or a column in it.
        by_group : bool
            Give each cohort of ``i(since, C(start), ref=-1)``, and each regime, its own rows.
            By default they are averaged by their numbers of cells at each event time.
        traces : {"auto", "exact", "approximate"}
            How traces of inverses are found; "auto" is as in the estimators.
        seed : int
            The seed of approximate traces.

        Returns
        -------
        DataFrame
            The columns of `impacts` by event time, with zeros for the reference. Its attribute
            ``leads_test`` is the joint `HypothesisTest` of the times before the event, or None.
        """
        study = event_study.study(self._fit, term, by_group, traces, seed)
        return ImpactFrame.of(study.table, study.notes, leads_test=study.leads_test)

    @cached_property
    def chow(self) -> chow.Chow:
        """With `regimes`, the Chow tests: ``joint``, ``regi`` by variable, and ``to_frame()``."""
        if not chow.exists(self._fit):
            raise AttributeError("There are no Chow tests: they need regimes= and a regressor.")
        return chow.test(self._fit)

    def wald_test(self, restrictions: str | Sequence[str] | Mapping[str, float]) -> HypothesisTest:
        """Test restrictions on named parameters.

        Parameters
        ----------
        restrictions : str, list of str or dict
            Equations such as ``"x1 + x2 = 1, lambda[1] = lambda[2]"``, or nonlinear ones
            such as ``"x1 / (1 - L_y) = 1"``, which use the delta method. A bare name is
            tested against zero, and a dict gives a value for each name.

        Returns
        -------
        HypothesisTest
            The test of them all: an F test if the model has t statistics, else chi-squared.
        """
        return wald.test(self._fit, restrictions)

    def estimate(
        self, expressions: str | Sequence[str] | Mapping[str, str], level: float = 0.95
    ) -> pd.DataFrame:
        """Estimate functions of the parameters, with standard errors by the delta method.

        Parameters
        ----------
        expressions : str, list of str or dict
            Such as ``"-x / (2 * I(x**2))"``, written as in `wald_test`. They are parsed, and never
            run as Python. A dict's keys name the rows.
        level : float
            The coverage of the intervals.

        Returns
        -------
        DataFrame
            By expression, its ``estimate``, ``std_err``, ``pvalue`` against zero, ``lower`` and
            ``upper`` ends, and ``df``, which is infinite where the model's tests are normal ones.
        """
        return estimate.table(self._fit, expressions, level)

    def lr_test(self, other: Model | None = None) -> HypothesisTest:
        """The likelihood ratio test, for static models fitted with ``method="qml"``.

        Parameters
        ----------
        other : Model, optional
            A special case of this model, or one of which this is a special case. By
            default the test is of no spatial lag of y and no spatial error.

        Returns
        -------
        HypothesisTest
            The chi-squared test.
        """
        return likelihood.ratio_test(self._fit, fit_of(other) if other else None)

    def predict(
        self,
        x: Any = None,
        *,
        yend: Any = None,
        steps: int | None = None,
        random_effects: bool = False,
    ) -> pd.Series:
        """Predict y for the same units from new regressors.

        Models with lags of y use their reduced form, and dynamic ones go on from the y
        observed before the first period. Fixed effects are included, and a future period
        takes the last period's. A warning names anything else that had to be filled in.

        Parameters
        ----------
        x : array_like or DataFrame, optional
            The regressors, in any layout of the constructor, without SLX terms; for a
            model from a formula, a table like its `data`. Fitted cells that it leaves out
            keep their fitted regressors. By default the fitted data.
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
        return predict.predict(self._fit, x, yend, steps, random_effects)

    def scenario(self, data: Any, level: float = 0.95) -> pd.DataFrame:
        """The change in y, in every unit and period, if some rows of the data were different.

        The change passes through every term of the formula, and on through the lags of y in
        space and time. Effects and errors stay as they were. `plot_map` draws the result.

        Parameters
        ----------
        data : DataFrame
            The rows that change, with their unit, their period and the new values. Other rows,
            and columns that are left out, stay as fitted. For a model without a formula the
            index is (unit, period), and the columns are named like those of x and `yend`;
            all of x in the constructor's layout also serves.
        level : float
            The coverage of the intervals.

        Returns
        -------
        DataFrame
            ``change``, ``std_err``, ``lower`` and ``upper``, by (unit, period) or in a
            cross-section by unit. They use the delta method, with the fit's standard errors
            and degrees of freedom. Far from the changed rows an interval reaches further on the
            side away from zero. Periods that only supply lags are left out.
        """
        return scenario.scenario(self._fit, data, level)

    def forecast(self, data: Any = None, *, steps: int = 1, level: float = 0.95) -> pd.DataFrame:
        """Forecast y in the periods after the last observed one, with intervals.

        The intervals cover the new shocks, with a variance for each unit, and the errors in
        the unit effects and the parameters. Period effects stay at their last value, and the
        intervals let them move as much as they did in the sample. The regressors count as known.

        Parameters
        ----------
        data : array_like or DataFrame, optional
            The future rows, as for `predict`, with the columns of any `yend` after those of x.
            It is not needed if the model has no regressors, or was fitted with the future rows
            and y as NaN.
        steps : int
            Without `data`, the number of periods to forecast.
        level : float
            The coverage of the intervals.

        Returns
        -------
        DataFrame
            ``forecast``, ``lower`` and ``upper``, by (unit, period), in the order of the rows of
            `data`. The forecast is that of `predict`, plus any predicted random effects and,
            with ``serial="ar1"``, what lasts of the latest errors.
        """
        return forecast.forecast(self._fit, data, steps, level)

    def _repr_html_(self) -> str:
        return html_summary.model_html(self._fit)

    def __repr__(self) -> str:
        if not hasattr(self, "betas"):
            return f"<{type(self).__name__}: not fitted>"
        size = f"{self._fit.sample_units:,} units"
        if self.t > 1:
            size += f" × {self.t} periods"
        return f"<{type(self).__name__}: {self.name_y}, {size}, {len(self.betas)} parameters>"
