"""A column of a model's predictions."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from nrjax._chain.chain import last_link
from nrjax._chain.fit import Estimator, Fit, Step
from nrjax._chain.links import Link, all_ignore_padding
from nrjax._chain.user import UserFunction, adopt
from nrjax._data.check import Check
from nrjax._data.copies import repeated
from nrjax._data.counterfactual import for_model
from nrjax._data.design import Indicator, as_indicator, as_name
from nrjax._data.factor import Factor, cross
from nrjax._data.origin import Origin
from nrjax._data.record import Coefficients, Record
from nrjax._data.reliance import behind
from nrjax._data.sample import Sample
from nrjax._errors import InputError
from nrjax._estimands.model import MeanModel
from nrjax._estimands.unit import Unit
from nrjax._models.blocks import Block
from nrjax._models.covariates import Covariates
from nrjax._pytree import PyTree, pytree, static
from nrjax._steps.learned.cross_fitting import FoldFits, cross_fit
from nrjax._steps.learned.folds import Folds
from nrjax._steps.learned.training import for_cross_fitting
from nrjax._steps.new_column import Evaluate, NewColumn, Values


@dataclass(frozen=True)
class _Model:
    """A fitted model.

    Attributes:
        classes: The rows that share a fit, by the model's own `by`.
        checks: The model's own, in the step's name.
        origin: The earlier predictions that it rests on.
        folds: If it was cross-fitted. Its value then has these first.
    """

    fit: Fit | FoldFits
    classes: Factor
    checks: tuple[Check, ...]
    origin: Origin
    folds: Factor | None = None

    @property
    def cells(self) -> Factor:
        """The rows that share their parameters."""
        return self.classes if self.folds is None else cross([self.folds, self.classes], False)


@pytree
class Prediction(Link):
    column: NewColumn = static()
    model: Estimator
    function: UserFunction | None
    folds: Folds | None = static(default=None)

    @property
    def ignores_padding(self) -> bool:
        return all_ignore_padding([self.model])

    def __call__(self, sample: Sample) -> Sample:
        column = self.column
        column.begin(sample)
        if self.folds is None:
            sample, model = self._fit_to_all(sample)
        else:
            sample, model = self._fit_by_folds(sample, self.folds)
        fit = model.fit
        sample = sample.with_checks(*(check for check in model.checks if not check.cell_status))
        if self.function is None:
            evaluate, origin = self._fitted_mean(sample, model)
        else:
            by = model.classes if fit.by else None
            sample, evaluate, origin = column.by_row(
                sample, self.function, fit.value, by, model.folds
            )

        def checked(sample: Sample, rows: Array) -> tuple[Sample, Values]:
            sample = sample.require_complete(fit.by, str(column), rows)
            sample, values = evaluate(sample, rows)
            stranded = rows & self._stranded(sample, fit.value, model.cells, rows)
            return self._require_fitted(sample, stranded, model), values

        held = {column.name} if self.folds else set()
        held = held.union(*(o.held for name in origin.covariates if (o := sample.log.origin(name))))
        own = Origin(
            estimated=True,
            fitted_on=frozenset(fit.where),
            classes=frozenset(fit.by),
            models=frozenset([column.name]),
            held=frozenset(held),
        )
        return column.add(sample, checked, origin.joined([own, model.origin]))[0]

    def _fit_to_all(self, sample: Sample) -> tuple[Sample, _Model]:
        fit, before = self._fit(sample), sample.log
        checks = _of_step(fit.sample.log.checks[len(before.checks) :], str(self.column))
        origin = behind(fit.sample.log.reliances[len(before.reliances) :])
        classes = sample.groups(fit.by)
        return self._after(sample, fit, classes), _Model(fit, classes, checks, origin)

    def _fit_by_folds(self, sample: Sample, rule: Folds) -> tuple[Sample, _Model]:
        sample, of_rows = rule.assign(sample, str(self.column))
        folds = repeated(of_rows, sample.rows // sample.data_rows)
        fits = cross_fit(self._fit_to_others, sample, folds)
        classes = sample.groups(fits.by)
        params = _named(fits, classes, leading=1)
        details = fits.details | {"fold": of_rows.codes, "fits": fits.value}
        record = Record(self.column.name, params, sample.weights, None, None, None, details)
        sample = replace(sample, log=sample.log.with_record(record, exact=True))
        checks = _of_step(fits.checks, f"{self.column}, with a fold left out")
        return sample, _Model(fits, classes, checks, fits.origin, folds)

    def _fit_to_others(self, sample: Sample) -> Fit:
        """The fit to the rows that a fold leaves with weight."""
        fit = self._fit(sample)
        if self.function is not None or self._estimand is self.model:
            return fit
        rows, known = sample.active, _known(fit.value)
        index = _dot(self._estimand.matrix(sample, "", rows)[1], known, sample.groups(fit.by))
        return replace(fit, sample=self._require_unchanged(fit.sample, fit, known, index, rows))

    def _fit(self, sample: Sample) -> Fit:
        try:
            fit = self.model(for_model(sample))
        except InputError as error:
            raise InputError(f"{self.column}: {error}") from None
        if not isinstance(fit, Fit):
            raise InputError(
                f"{self.column}: the model must be an estimator, such as nr.glm or nr.solve, but "
                f"it returned a {type(fit).__name__}."
            )
        if fit.sample.copies is not None and fit.sample.rows != sample.rows:
            raise InputError(
                f"{self.column}: put the model's fractional imputation before predict."
            )
        return fit

    def _after(self, sample: Sample, fit: Fit, classes: Factor) -> Sample:
        """The sample with the model's records. Its steps change no weight or column here."""
        before, after = sample.log, fit.sample.log
        log = replace(before.after_branch(after), checks=before.checks, used=before.used)
        log = replace(log, reliances=before.reliances)
        for response in after.responses:
            if all(response.indicator != known.indicator for known in before.responses):
                log = log.with_response(replace(response, weights_before=None, provisional=True))
        if fit.through_imputed:
            log = log.with_jump(str(self.column))
        params, solution, details = _named(fit, classes), None, {}
        if len(log.records) > len(before.records) and (last := log.records[-1]).params is None:
            # This takes the place of the estimand's record, where its replicates look for it.
            log = replace(log, records=log.records[:-1])
            solution, details = last.solution, last.details
        record = Record(self.column.name, params, sample.weights, solution, None, None, details)
        return replace(sample, log=log.with_record(record, exact=True))

    @property
    def _estimand(self) -> MeanModel:
        return cast(MeanModel, last_link(self.model))

    def _fitted_mean(self, sample: Sample, model: _Model) -> tuple[Evaluate, Origin]:
        fit, known = model.fit, _known(model.fit.value)

        def evaluate(sample: Sample, rows: Array) -> tuple[Sample, Values]:
            sample, x = self._estimand.matrix(sample, str(self.column), rows)
            index = _dot(x, known, model.cells)
            if self._estimand is not self.model and isinstance(fit, Fit):
                sample = self._require_unchanged(
                    sample, fit, known, index, rows, f"{self.column}: "
                )
            return sample, Values(self._estimand.inverse_link(index), {})

        flag = self._estimand.probability_of(sample)
        pairs = () if flag is None or flag in fit.where else [(flag, self.column.name)]
        read = self._estimand.matrix(sample, "", sample.active)[1].sources
        return evaluate, Origin(probabilities=frozenset(pairs), covariates=frozenset(read))

    def _require_unchanged(
        self, sample: Sample, fit: Fit, known: Array, index: Array, rows: Array, prefix: str = ""
    ) -> Sample:
        """The linear predictor must be `index` in the sample that the model's steps left, too."""
        fitted_to = self._estimand.matrix(fit.sample, "", rows)[1]
        theirs = _dot(fitted_to, known, fit.sample.groups(fit.by))
        return sample.fail_if(
            rows & ~jnp.isclose(index, theirs, atol=0, equal_nan=True),
            f"{prefix}a step of the model changes its covariates or classes in {{rows}}. Put that "
            "step before predict.",
        )

    def _stranded(self, sample: Sample, value: PyTree, classes: Factor, rows: Array) -> Array:
        """The rows that need a parameter which does not exist."""
        leaves = [leaf.reshape(classes.size, -1) for leaf in jax.tree.leaves(value)]
        unknown = jnp.isnan(jnp.hstack(leaves))
        if self.function is not None:
            return classes.expand(unknown.any(axis=1))
        x = jax.lax.stop_gradient(self._estimand.matrix(sample, "", rows)[1])

        def using_unknown() -> Array:
            sizes = (Block(b.factor, None if b.values is None else abs(b.values)) for b in x.blocks)
            return _dot(replace(x, blocks=tuple(sizes)), unknown.astype(sample.dtype), classes) > 0

        return jax.lax.cond(unknown.any(), using_unknown, lambda: jnp.zeros(sample.rows, bool))

    def _require_fitted(self, sample: Sample, stranded: Array, model: _Model) -> Sample:
        """A class or coefficient that failed, elsewhere a warning, is fatal if a row needs it."""
        for check in model.checks:
            if check.cell_status:
                failed = check.failed & jnp.any(stranded)
                sample = sample.with_checks(
                    replace(check, failed=failed, status=check.cell_status, cell_status=0)
                )
        message = f"{self.column}: the model has no fit for {{rows}}."
        evidence = stranded, model.classes.count(stranded) > 0
        explain = _Unfitted(str(self.column), tuple(model.classes.levels), self.folds is not None)
        return sample.with_checks(Check(stranded, message, evidence=evidence, explain=explain))


def _known(coefficients: Array) -> Array:
    """A coefficient that does not exist must not spoil the rows that have no use for it."""
    return jnp.where(jnp.isnan(coefficients), 0, coefficients)


def _named(fit: Fit | FoldFits, classes: Factor, leading: int = 0) -> PyTree:
    """The fit's value, with names if it is a vector after its `leading` axes."""
    if not isinstance(fit.value, Array) or fit.value.ndim != leading + 1:
        return fit.value
    names = tuple(map(str, classes.levels)) if fit.by else fit.labels.strings
    return Coefficients(fit.value, names)


def _dot(x: Covariates, coefficients: Array, classes: Factor) -> Array:
    """Each row of `x` times the coefficients of its class."""
    table = coefficients.reshape(classes.size, x.width)
    if classes.size == 1:
        return x.dot(table[0])
    return jnp.sum(jax.vmap(classes.expand)(table.T) * x.dense(table.dtype), axis=0)


@dataclass(frozen=True)
class _Unfitted:
    step: str
    levels: tuple[object, ...]
    by_folds: bool

    def __call__(self, evidence: tuple[Array, Array]) -> str:
        rows = Check(evidence[0], "{rows}").describe()
        levels = Check(evidence[1], "{levels}", self.levels).describe()
        return (
            f"{self.step}: the model has no row to be fitted to in class {levels}, which is that "
            f"of {rows}{', outside their own fold' * self.by_folds}. Merge it with another."
        )


@dataclass(frozen=True)
class _Prefixed:
    step: str
    explain: Callable[[PyTree], str | None]

    def __call__(self, evidence: PyTree) -> str | None:
        text = self.explain(evidence)
        return text and f"{self.step}: {text}"


def _of_step(checks: Iterable[Check], step: str) -> tuple[Check, ...]:
    """Those of a model's checks that concern its user, in the name of `step`."""

    def renamed(check: Check) -> Check:
        explain = None if check.explain is None else _Prefixed(step, check.explain)
        return replace(check, message=f"{step}: {check.message}", explain=explain)

    return tuple(renamed(check) for check in checks if not check.about_result)


def predict(
    name: str,
    model: Estimator,
    function: Callable[[PyTree, Unit], ArrayLike] | None = None,
    *,
    where: Indicator | None = None,
    folds: int | str | None = None,
    seed: int = 0,
) -> Step:
    """Fit `model`, and add the column `function(params, unit)`. The weights stay as they are.

    `params` is the model's value, and is kept as `result.params[name]`. If the model has `by=`,
    each unit gets the value of its own class.

    The column needs a new name, and `result.imputed` holds it. If the model is a chain, its steps
    serve that fit alone. A fit that fails is an error that names the column.

    Args:
        name: The new column.
        model: Any estimator, or a chain. Its `where=` gives the rows that it is fitted to.
        function: One number for one `Unit`. For `glm`, `mean` and `ratio` it is by default the
            fitted mean, which for `ratio(y, x)` is the ratio times x.
        where: The rows to predict. The column is missing in the others.
        folds: Cross-fit: predict each fold from a fit to the others. Give a number, to deal whole
            PSUs at random within strata, or a column that labels the folds. Every variance and
            derivative then holds the fits fixed, which is valid only inside a doubly robust
            score. `result.params[name]` has the folds first.
        seed: For that deal. Steps with the same `folds` and `seed` have the same folds.

    Example:
        >>> nr.predict("p", nr.glm("responded", "age + sex", "binomial"))
        >>> nr.predict("m", nr.ratio("income", "last_year", by="sex", where="responded"))
    """
    where = None if where is None else as_indicator(where, "where")
    column = NewColumn("predict", as_name(name, "name"), where)
    model = adopt(model, f"{column}: the model")
    rule = None if folds is None else Folds.of(folds, seed)
    model = model if rule is None else for_cross_fitting(model)
    if function is not None:
        return Prediction(column, model, column.function(function, "params", "unit"), rule)
    estimand = last_link(model)
    if not isinstance(estimand, MeanModel) or not estimand.has_mean:
        raise InputError(
            f"{column}: only nr.glm, and nr.mean or nr.ratio of one column, have a fitted mean. "
            "For another model, give the function (params, unit) that predicts."
        )
    return Prediction(column, model, None, rule)
