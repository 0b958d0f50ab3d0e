"""Month-to-month ratio imputation in a panel of businesses."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import jax.numpy as jnp
import numpy as np
from jax import Array

from nrjax._chain.fit import Step
from nrjax._chain.links import Link
from nrjax._data.answers import Answers, as_imputed
from nrjax._data.columns import read_indicator
from nrjax._data.design import Indicator, Names, as_name, as_names, observed
from nrjax._data.factor import Factor
from nrjax._data.record import Response
from nrjax._data.sample import Sample
from nrjax._errors import InputError, listing
from nrjax._numerics import divide
from nrjax._pytree import pytree, static
from nrjax._steps.imputation import OutcomeModel, by_class, complete, warn_if_complete

STEP = "impute_panel"


@dataclass(frozen=True)
class _Month:
    """One month's reports, and what its imputation rests on.

    Attributes:
        name: Its column.
        classes: The imputation classes.
        values: The reports, and zero where there is none.
        before, previous: The month before: its column, and its completed values.
        continuing: The units in business in both months.
        newborn: The units in their first month. None if the panel has no births.
    """

    name: str
    classes: Factor
    values: Array
    before: str
    previous: Array
    continuing: Array
    newborn: Array | None

    def predict(
        self, sample: Sample, responded: Array, amount: Array, respondent: str
    ) -> tuple[Sample, Array, Array]:
        """The sample checked, each row's prediction, and the ratios."""
        absent = sample.active & ~responded

        def fit(rows: Array, x: Array, problem: str) -> tuple[Array, Array]:
            nonlocal sample
            weights, x = jnp.where(rows, sample.weights * amount, 0), jnp.where(rows, x, 0)
            terms = [weights * self.values, weights * x, (absent & (x != 0)).astype(x.dtype)]
            # Four columns fill a vector, and are summed in half the time of three.
            stacked = jnp.stack([*terms, jnp.zeros_like(x)], axis=1)
            numerator, denominator, waiting, _ = self.classes.sum(stacked).T
            sample = sample.fail_if(
                (waiting > 0) & (denominator == 0),
                f"{STEP}: class {{levels}} has no {respondent} to {self.name!r} {problem}. Merge "
                "it with another.",
                self.classes.levels,
            )
            ratio = divide(numerator, denominator)
            return self.classes.expand(ratio) * x, ratio

        prediction, ratio = fit(self.continuing, self.previous, "that was above zero before")
        if self.newborn is not None:
            prediction += fit(self.newborn, jnp.ones_like(self.values), "among its births")[0]
        return sample, prediction, ratio

    @property
    def in_business(self) -> Array:
        return self.continuing if self.newborn is None else self.continuing | self.newborn

    def share(self, sample: Sample, amount: Array) -> Array:
        """For each row, the weighted mean of `amount` among its class's units in business."""
        weights = jnp.where(self.in_business, sample.weights, 0)
        classes = self.classes
        return classes.expand(divide(classes.sum(weights * amount), classes.sum(weights)))


def _only_among(sample: Sample, indicator: Indicator, rows: Array) -> Sample:
    """Declare that only `rows` had the chance to give a response."""
    responses = tuple(
        replace(r, eligible=r.eligible & rows) if r.indicator == indicator else r
        for r in sample.log.responses
    )
    return replace(sample, log=replace(sample.log, responses=responses))


@pytree
class PanelImputation(Link):
    months: tuple[str, ...] = static()
    by: tuple[str, ...] = static()
    late: tuple[tuple[str, str], ...] = static()
    born: str | None = static()
    died: str | None = static()

    def __call__(self, sample: Sample) -> Sample:
        sample = sample.require_complete(self.by, STEP)
        sample, born = self._month_of(sample, self.born, 0)
        sample, died = self._month_of(sample, self.died, len(self.months))
        if self.born and self.died:
            message = f"{STEP}: {self.died!r} is before {self.born!r} in {{rows}}. Correct them."
            sample = sample.fail_if(sample.active & (died < born), message)
        alive = [(born <= t) & (t < died) for t in range(len(self.months))]
        for name, rows in zip(self.months, alive, strict=True):
            sample = self._checked(sample, name, rows)

        if not self.late:
            sample = warn_if_complete(sample, self.months[1:], STEP)
        base, classes, ratios = self.months[0], sample.groups(self.by), dict[str, Array]()
        sample = sample.require_complete([base], STEP, sample.active & alive[0])
        if self.born or self.died:
            sample = sample.with_column(base, jnp.where(alive[0], sample.numbers(base), 0))
        for t, name in enumerate(self.months[1:], 1):
            month = _Month(
                name,
                classes,
                sample.numbers(name, fill=0),
                self.months[t - 1],
                sample.numbers(self.months[t - 1], fill=0),
                alive[t] & alive[t - 1],
                alive[t] & ~alive[t - 1] if self.born else None,
            )
            sample, found = self._impute(sample, month)
            ratios |= found
        params = {name: by_class(ratio, classes, bool(self.by)) for name, ratio in ratios.items()}
        return sample.record(STEP, params)

    def _impute(self, sample: Sample, month: _Month) -> tuple[Sample, dict[str, Array]]:
        answers, model = Answers.to(sample, month.name), OutcomeModel([month.before], month.classes)
        responded, amount = answers.responded, answers.amount
        sample, prediction, ratio = month.predict(sample, responded, amount, "respondent")
        sample = complete(
            sample, month.name, amount, prediction, month.share(sample, amount), model
        )
        sample = _only_among(sample, observed(month.name), month.in_business)
        flag = dict(self.late).get(month.name)
        if flag is None:
            return sample, {month.name: ratio}

        late, checks = read_indicator(flag, sample[flag], sample.active & responded)
        on_time, name = responded & ~late, f"{month.name}_preliminary"
        early = responded * sample.response_amount(flag, on_time)
        sample, prediction, first_ratio = month.predict(
            sample.with_checks(*checks), on_time, early, "timely respondent"
        )
        eligible, share = sample.active & month.in_business, month.share(sample, early)
        response = Response(flag, eligible, sample.active & on_time, share, None)
        response = replace(response, column=name, by_means=True)
        log = sample.log.with_response(model.declared(sample, response, month.values, prediction))
        values = as_imputed(sample, jnp.where(on_time, month.values, prediction), flag, ~on_time)
        sample = replace(sample, log=log)
        sample = sample.with_column(name, jnp.where(on_time | sample.active, values, jnp.nan))
        return sample, {month.name: ratio, name: first_ratio}

    def _month_of(self, sample: Sample, name: str | None, default: int) -> tuple[Sample, Array]:
        """A column of months' names or positions, as positions."""
        if name is None:
            return sample, jnp.asarray(default)
        column = sample[name]
        demand = f"{STEP}: {name!r} must hold one of {listing(self.months)}, or its position from 0"
        if isinstance(column, Factor) and any(isinstance(level, str) for level in column.levels):
            if unknown := [level for level in column.levels if level not in self.months]:
                raise InputError(f"{demand}, not {listing(unknown)}. Leave the other rows missing.")
            positions = np.array([self.months.index(level) for level in column.levels])
            return sample, jnp.where(column.missing, default, column.expand(positions))
        position = sample.numbers(name, fill=default)
        wrong = (position != jnp.round(position)) | (position < 0) | (position > len(self.months))
        message = f"{demand}, but does not in {{rows}}. Leave the other rows missing."
        return sample.fail_if(sample.active & wrong, message), position

    def _checked(self, sample: Sample, name: str, alive: Array) -> Sample:
        values = sample.numbers(name, fill=0)
        sample = sample.fail_if(
            sample.active & (values < 0),
            f"{STEP}: column {name!r} is negative in {{rows}}, but the ratio model needs counts or "
            "amounts. Use nr.impute_regression instead.",
        )
        return sample.fail_if(
            sample.active & ~alive & (values != 0),
            f"{STEP}: column {name!r} is above zero in {{rows}}, before the unit's birth or after "
            "its death. Correct the value or the date.",
        )


def impute_panel(
    months: Sequence[str],
    by: Names = None,
    *,
    late: Mapping[str, str] | None = None,
    born: str | None = None,
    died: str | None = None,
) -> Step:
    """Month-to-month ratio imputation: a missing y_t becomes beta_t y_(t-1).

    Within a class, beta_t = sum(w y_t) / sum(w y_(t-1)) over the respondents of month t that were
    in business in both months. The earlier month is complete, with its late reports and its own
    imputations.

    To deal births to the half samples' groups after the original sample, put an entry date first in
    `half_samples(order_by=)`. It must have a value in every row.

    Args:
        months: A column for each month, in order. The first is known for every unit in business.
        by: Imputation classes.
        late: Maps a month to a true/false column that marks reports which missed its first
            release. The step then adds "<month>_preliminary", in which those are imputed too.
        born: A column with each unit's first month, by name or by position in `months`. It is
            missing for a unit that was there from the start. Earlier months become zero, and a
            missing first report becomes the mean of that month's births in the class.
        died: Likewise, the first month out of business. The unit stays, with zeros from then on.

    Example:
        >>> step = nr.impute_panel(["jan", "feb", "mar"], "industry", late={"mar": "mar_late"})
        >>> first_release = nr.chain(step, nr.trend("mar_preliminary", "feb"))

    References:
        Wolter, Shao and Huff, "Variance estimation for the Current Employment Statistics program".
    """
    names = as_names(months, "months")
    if len(names) < 2 or len(set(names)) < len(names):
        raise InputError("months takes two or more different columns, beginning with a known one.")
    if not isinstance(late, Mapping | None):
        raise InputError('late maps a month to a true/false column, as in {"mar": "mar_late"}.')
    if stray := [month for month in late or {} if month not in names[1:]]:
        raise InputError(f"late names {listing(stray)}, but must be among {listing(names[1:])}.")
    return PanelImputation(
        names,
        as_names(by, "by"),
        tuple((month, as_name(flag, "late")) for month, flag in (late or {}).items()),
        None if born is None else as_name(born, "born"),
        None if died is None else as_name(died, "died"),
    )
