"""Fill the gaps in a column: the verb, and the parts that every imputation step shares."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import jax.numpy as jnp
from jax import Array

from nrjax._chain.fit import Step
from nrjax._chain.links import WeightedRows
from nrjax._data.answers import Answers, is_random
from nrjax._data.columns import is_missing
from nrjax._data.counterfactual import with_imputed
from nrjax._data.design import as_name, observed
from nrjax._data.factor import Factor
from nrjax._data.imputed_values import imputed_rows
from nrjax._data.origin import Origin
from nrjax._data.record import Coefficients, Predictions, Response
from nrjax._data.sample import Sample
from nrjax._errors import listing
from nrjax._pytree import pytree, static
from nrjax._steps.response import class_rates, probability_column, response_rate


@dataclass(frozen=True)
class OutcomeModel:
    """What predicts a column.

    Attributes:
        sources: The columns that it reads.
        classes: The rows that share a fit. By default all do.
        variance: What it takes the error variance to be proportional to, if it says.
        selection: Whether it is fitted to every row, and predicts given a row's own response. The
            response's derivative must then act on that row's weight in the fit.
    """

    sources: Iterable[str]
    classes: Factor | None = None
    variance: Array | None = None
    selection: bool = False

    def declared(
        self, sample: Sample, response: Response, values: Array, fitted: Array
    ) -> Response:
        """`response`, with what its variance needs of this model."""
        response = replace(response, by_outcome_model=True, all_donate=self.selection)
        if not is_random(sample):
            return response
        classes = self.classes or Factor.single(sample.rows)
        borrowed = imputed_rows(sample.log, self.sources)
        predictions = Predictions(values, fitted, classes, self.variance, borrowed)
        return replace(response, predictions=predictions)


def positive_column(sample: Sample, name: str, step: str, reason: str) -> tuple[Sample, Array]:
    """A column that must be present and positive wherever there is weight. It is 1 elsewhere."""
    values = sample.numbers(name)
    sample = sample.require_complete([name], step).fail_if(
        sample.active & (values <= 0),
        f"{step}: column {name!r} is zero or negative in {{rows}}, but {reason}.",
    )
    return sample, jnp.where(values > 0, values, 1)


def item_response(sample: Sample, y: str, step: str) -> tuple[Sample, Answers]:
    """The sample checked for respondents to `y`, and who they are."""
    answers = Answers.to(sample, y)
    sample = sample.fail_if(
        ~jnp.any(answers.responded & sample.active),
        f"{step}: there are no respondents: {y!r} is missing in every row that has weight. "
        "Check the column.",
    )
    return warn_if_complete(sample, [y], step), answers


def warn_if_complete(sample: Sample, names: Sequence[str], step: str) -> Sample:
    """Warn that an imputation has nothing to do, if no row with weight lacks any of `names`."""
    gaps = [jnp.any(sample.active & is_missing(sample.stored(name))) for name in names]
    return sample.warn_if(
        ~jnp.any(jnp.stack(gaps)),
        f"{step}: no row with weight lacks {listing(names)}, so there is nothing to impute. Make "
        "codes such as -9 missing, impute before any step that gives these nonrespondents zero "
        "weight, or leave the step out.",
    )


def complete(
    sample: Sample,
    y: str,
    amount: Array,
    imputed: Array | str,
    probability: Array,
    model: OutcomeModel | None = None,
    *,
    by_means: bool = True,
    augmented: bool = False,
) -> Sample:
    """Fill in `y` from an array or a column, and declare its response.

    With a `model` of the conditional means, the variance rests on its residuals.
    Without one it rests on `probability`.
    """
    values, active = sample.numbers(y), sample.active
    response = Response(observed(y), active, active & ~jnp.isnan(values), probability, None)
    response = replace(response, by_means=by_means, augmented=augmented)
    if model is not None:
        fitted = sample.numbers(imputed) if isinstance(imputed, str) else imputed
        response = model.declared(sample, response, values, fitted)
    sample = with_imputed(sample, y, amount, imputed)
    return replace(sample, log=sample.log.with_response(response))


def by_class(values: Array, classes: Factor, named: bool) -> Array | Coefficients:
    """A parameter of each class, by the class's label if there are classes."""
    return Coefficients(values, tuple(map(str, classes.levels))) if named else values[0]


@pytree
class Imputation(WeightedRows):
    y: str = static()
    values: str = static()
    probability: str | None = static()

    def __call__(self, sample: Sample) -> Sample:
        step, name = f"impute({self.y!r})", self.values
        sample, answers = warn_if_complete(sample, [self.y], step), Answers.to(sample, self.y)
        responded, unusable = answers.responded, sample.active & ~jnp.isfinite(sample.numbers(name))
        fault = f"{step}: column {name!r} is missing or infinite in {{rows}}"
        sample = sample.fail_if(unusable & ~responded, f"{fault}, which need a value from it.")
        sample = warn_if_complete(sample, [self.y], step)
        if answers.random and sample.layout.inclusion is not None:
            sample = sample.fail_if(
                unusable,
                f"{fault}. Under an fpc, the variance needs what respondents would have been "
                'given too. Add those values, or use nr.taylor(response="fixed").',
            )
        model = None
        if self.probability is None:
            origin = sample.log.origin(name) or Origin()
            classes = sample.groups(sorted(origin.classes))
            model = OutcomeModel({name, *origin.sources, *origin.covariates}, classes)
            probability = class_rates(sample, answers.amount, classes)
        else:
            sample, probability = probability_column(sample, self.probability, responded, step)
        rate = response_rate(sample, answers.amount)
        sample = replace(sample, log=sample.log.relying_on([name], "imputations"))
        by_means = sample.is_estimated(name)
        sample = complete(
            sample, self.y, answers.amount, name, probability, model, by_means=by_means
        )
        return sample.record("impute", response_rate=rate)


def impute(y: str, values: str, *, probability: str | None = None) -> Step:
    """Fill the gaps in `y` from the column `values`.

    Args:
        y: The column to complete.
        values: If `predict` or `compute` made it, the variance accounts for its estimation.
        probability: A column with each respondent's probability of responding. Only the variance
            under an fpc uses it. By default that rests on the respondents' residuals instead,
            which needs `values` to be a right model of `y`.

    Example:
        >>> m = nr.predict("m", nr.glm("income", "age", where=nr.observed("income")))
        >>> estimator = nr.chain(m, nr.impute("income", "m"), nr.mean("income"))
    """
    probability = None if probability is None else as_name(probability, "probability")
    return Imputation(as_name(y, "y"), as_name(values, "values"), probability)
