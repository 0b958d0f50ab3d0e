"""Hold imputed values fixed across replicates, as if they had been observed."""

from dataclasses import dataclass, replace

from jax import Array

from nrjax._chain.chain import Chain, apply
from nrjax._chain.fit import Estimator, Fit
from nrjax._data.design import Observed
from nrjax._data.sample import Sample
from nrjax._data.splitting import copies_of, scaled, split
from nrjax._errors import InputError
from nrjax._numerics import divide


@dataclass(frozen=True)
class _Held:
    """Stands in for the imputation step that turned the full sample `before` into `after`."""

    before: Sample
    after: Sample

    def __call__(self, sample: Sample) -> Sample:
        if (factors := self.factors) is not None:
            sample = scaled(split(sample, self.after.rows // self.before.rows), factors)
            sample = replace(sample, copies=self.after.copies)
        # Later steps find their own records by position, so this step's must stay.
        records = sample.log.records + self.after.log.records[len(self.before.log.records) :]
        return replace(
            sample,
            filled=sample.filled | {name: self.after[name] for name in self.written},
            log=replace(sample.log, records=records),
        )

    @property
    def drawn(self) -> list[str]:
        """The columns that the step imputed fractionally."""
        return list(copies_of(self.after).drawn[len(copies_of(self.before).drawn) :])

    @property
    def factors(self) -> Array | None:
        """What it multiplied the fractions by, once it had split the rows evenly."""
        if not self.drawn:
            return None
        even = split(self.before, self.after.rows // self.before.rows)
        return divide(copies_of(self.after).fractions, copies_of(even).fractions)

    @property
    def written(self) -> list[str]:
        if self.drawn:
            return self.drawn
        old = self.before.filled
        return [name for name, column in self.after.filled.items() if column is not old.get(name)]

    @property
    def imputes(self) -> bool:
        """Whether the step left the weights alone, and completed a column that was there."""
        existed = (n in self.before.columns.data or n in self.before.filled for n in self.written)
        if self.drawn:
            return len(self.after.log.records) == len(self.before.log.records) + 1
        return self.after.weights is self.before.weights and any(existed)


def with_imputation_held(estimator: Estimator, sample: Sample) -> tuple[Fit, Estimator]:
    """The full sample's fit, and the estimator with each imputation replaced by its result."""
    *steps, last = estimator.links if isinstance(estimator, Chain) else (estimator,)
    links, held = [], set()
    remedy = "Make the imputation a link of nr.chain by itself."
    if sample.layout.volunteers is not None:
        remedy += " A step that joins volunteers to a reference survey must always be redone."
    for step in steps:
        stand_in = _Held(sample, Chain((step,))(sample))
        sample = stand_in.after
        if not isinstance(sample, Sample):
            raise InputError("Only the last link of a chain may be an estimand.")
        links.append(stand_in if stand_in.imputes else step)
        held |= set(stand_in.written if stand_in.imputes else ())
    fit = apply(last, sample)
    for response in fit.sample.log.responses:
        column = response.indicator.column if isinstance(response.indicator, Observed) else None
        if response.imputed and column in fit.sample.filled.keys() - held:
            raise InputError(
                f"reimpute=False cannot hold {column!r} fixed, because it is imputed inside a "
                f"function that does more. {remedy}"
            )
    return fit, Chain((*links, last))
