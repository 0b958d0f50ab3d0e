"""A column of a model's predictions."""

from collections.abc import Callable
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
from nrjax._data.counterfactual import for_model
from nrjax._data.design import Indicator, as_indicator, as_name
from nrjax._data.factor import Factor
from nrjax._data.origin import Origin
from nrjax._data.record import Coefficients, Record
from nrjax._data.sample import Sample
from nrjax._errors import InputError
from nrjax._estimands.model import MeanModel
from nrjax._estimands.unit import Unit
from nrjax._models.blocks import Block
from nrjax._models.covariates import Covariates
from nrjax._pytree import PyTree, pytree, static
from nrjax._steps.new_column import Evaluate, NewColumn, Values


@pytree
class Prediction(Link):
    column: NewColumn = static()
    model: Estimator
    function: UserFunction | None

    @property
    def ignores_padding(self) -> bool:
        return all_ignore_padding([self.model])

    def __call__(self, sample: Sample) -> Sample:
        column = self.column
        column.begin(sample)
        fit = self._fit(sample)
        checks = fit.sample.log.checks[len(sample.log.checks) :]
        checks = tuple(_of_step(check, str(column)) for check in checks if not check.about_result)
        classes = sample.groups(fit.by)
        sample = self._after(sample, fit, classes)
        sample = sample.with_checks(*(check for check in checks if not check.cell_status))
        if self.function is None:
            evaluate, origin = self._fitted_mean(sample, fit, classes)
        else:
            by = classes if fit.by else None
            sample, evaluate, origin = column.by_row(sample, self.function, fit.value, by)

        def checked(sample: Sample, rows: Array) -> tuple[Sample, Values]:
            sample = sample.require_complete(fit.by, str(column), rows)
            sample, values = evaluate(sample, rows)
            stranded = rows & self._stranded(sample, fit, classes, rows)
            return self._require_fitted(sample, stranded, classes, checks), values

        own = Origin(estimated=True, fitted_on=frozenset(fit.where), classes=frozenset(fit.by))
        return column.add(sample, checked, origin.joined([own]))[0]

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
        for response in after.responses:
            if all(response.indicator != known.indicator for known in before.responses):
                log = log.with_response(replace(response, weights_before=None, provisional=True))
        if fit.through_imputed:
            log = log.with_jump(str(self.column))
        params, solution, details = fit.value, None, {}
        if isinstance(params, Array) and params.ndim == 1:
            names = tuple(map(str, classes.levels)) if fit.by else fit.labels.strings
            params = Coefficients(params, names)
        if len(log.records) > len(before.records) and (last := log.records[-1]).params is None:
            # This takes the place of the estimand's record, where its replicates look for it.
            log = replace(log, records=log.records[:-1])
            solution, details = last.solution, last.details
        record = Record(self.column.name, params, sample.weights, solution, None, None, details)
        return replace(sample, log=log.with_record(record, exact=True))

    @property
    def _estimand(self) -> MeanModel:
        return cast(MeanModel, last_link(self.model))

    def _fitted_mean(self, sample: Sample, fit: Fit, classes: Factor) -> tuple[Evaluate, Origin]:
        # A coefficient that does not exist must not spoil the rows that have no use for it.
        known = jnp.where(jnp.isnan(fit.value), 0, fit.value)

        def evaluate(sample: Sample, rows: Array) -> tuple[Sample, Values]:
            sample, x = self._estimand.matrix(sample, str(self.column), rows)
            index = _dot(x, known, classes)
            if self._estimand is not self.model:
                fitted_to = self._estimand.matrix(fit.sample, "", rows)[1]
                theirs = _dot(fitted_to, known, fit.sample.groups(fit.by))
                sample = sample.fail_if(
                    rows & ~jnp.isclose(index, theirs, atol=0, equal_nan=True),
                    f"{self.column}: a step of the model changes its covariates or classes in "
                    "{rows}. Put that step before predict.",
                )
            return sample, Values(self._estimand.inverse_link(index), {})

        flag = self._estimand.probability_of(sample)
        pairs = () if flag is None or flag in fit.where else [(flag, self.column.name)]
        read = self._estimand.matrix(sample, "", sample.active)[1].sources
        return evaluate, Origin(probabilities=frozenset(pairs), covariates=frozenset(read))

    def _stranded(self, sample: Sample, fit: Fit, classes: Factor, rows: Array) -> Array:
        """The rows that need a parameter which does not exist."""
        leaves = [leaf.reshape(classes.size, -1) for leaf in jax.tree.leaves(fit.value)]
        unknown = jnp.isnan(jnp.hstack(leaves))
        if self.function is not None:
            return classes.expand(unknown.any(axis=1))
        x = jax.lax.stop_gradient(self._estimand.matrix(sample, "", rows)[1])

        def using_unknown() -> Array:
            sizes = (Block(b.factor, None if b.values is None else abs(b.values)) for b in x.blocks)
            return _dot(replace(x, blocks=tuple(sizes)), unknown.astype(sample.dtype), classes) > 0

        return jax.lax.cond(unknown.any(), using_unknown, lambda: jnp.zeros(sample.rows, bool))

    def _require_fitted(
        self, sample: Sample, stranded: Array, classes: Factor, checks: tuple[Check, ...]
    ) -> Sample:
        """A class or coefficient that failed, elsewhere a warning, is fatal if a row needs it."""
        for check in checks:
            if check.cell_status:
                failed = check.failed & jnp.any(stranded)
                sample = sample.with_checks(
                    replace(check, failed=failed, status=check.cell_status, cell_status=0)
                )
        message = f"{self.column}: the model has no fit for {{rows}}."
        evidence = stranded, classes.count(stranded) > 0
        explain = _Unfitted(str(self.column), tuple(classes.levels))
        return sample.with_checks(Check(stranded, message, evidence=evidence, explain=explain))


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

    def __call__(self, evidence: tuple[Array, Array]) -> str:
        rows = Check(evidence[0], "{rows}").describe()
        levels = Check(evidence[1], "{levels}", self.levels).describe()
        return (
            f"{self.step}: the model has no row to be fitted to in class {levels}, which is that "
            f"of {rows}. Merge it with another."
        )


@dataclass(frozen=True)
class _Prefixed:
    step: str
    explain: Callable[[PyTree], str | None]

    def __call__(self, evidence: PyTree) -> str | None:
        text = self.explain(evidence)
        return text and f"{self.step}: {text}"


def _of_step(check: Check, step: str) -> Check:
    explain = None if check.explain is None else _Prefixed(step, check.explain)
    return replace(check, message=f"{step}: {check.message}", explain=explain)


def predict(
    name: str,
    model: Estimator,
    function: Callable[[PyTree, Unit], ArrayLike] | None = None,
    *,
    where: Indicator | None = None,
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

    Example:
        >>> nr.predict("p", nr.glm("responded", "age + sex", "binomial"))
        >>> nr.predict("m", nr.ratio("income", "last_year", by="sex", where="responded"))
    """
    where = None if where is None else as_indicator(where, "where")
    column = NewColumn("predict", as_name(name, "name"), where)
    model = adopt(model, f"{column}: the model")
    if function is not None:
        return Prediction(column, model, column.function(function, "params", "unit"))
    estimand = last_link(model)
    if not isinstance(estimand, MeanModel) or not estimand.has_mean:
        raise InputError(
            f"{column}: only nr.glm, and nr.mean or nr.ratio of one column, have a fitted mean. "
            "For another model, give the function (params, unit) that predicts."
        )
    return Prediction(column, model, None)
