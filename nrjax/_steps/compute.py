"""A column that is a function of each row."""

from collections.abc import Callable
from dataclasses import replace

import jax.numpy as jnp
from jax.typing import ArrayLike

from nrjax._chain.fit import Step
from nrjax._chain.links import WeightedRows
from nrjax._chain.user import UserFunction
from nrjax._data.design import Indicator, as_indicator, as_name
from nrjax._data.origin import Origin
from nrjax._data.presumption import presume_response, provisionally
from nrjax._data.sample import Sample
from nrjax._errors import InputError
from nrjax._estimands.unit import Unit
from nrjax._pytree import pytree, static
from nrjax._steps.new_column import NewColumn
from nrjax._steps.response import probability_column, response_rate


@pytree
class Computation(WeightedRows):
    column: NewColumn = static()
    function: UserFunction
    responded: Indicator | None = static()
    probability: str | None = static()

    def __call__(self, sample: Sample) -> Sample:
        column, step = self.column, str(self.column)
        column.begin(sample)
        function = replace(self.function, function=lambda _, unit: self.function.function(unit))
        sample, evaluate, origin = column.by_row(sample, function, None)
        if self.probability is not None:
            behind = (sample.log.origin(self.probability) or Origin()).models
            origin = origin.joined([Origin(models=behind or frozenset([self.probability]))])
        sample, rows = column.add(sample, evaluate, origin)
        if self.responded is None:
            return presume_response(sample, origin, step, rows, sample.numbers(column.name) == 0)
        sample, responded = sample.indicator(self.responded)
        if self.probability is None:
            probability = jnp.full(sample.rows, response_rate(sample, responded))
        else:
            sample, probability = probability_column(sample, self.probability, responded, step)
        return provisionally(sample, self.responded, responded, probability)


def compute(
    name: str,
    function: Callable[[Unit], ArrayLike],
    *,
    where: Indicator | None = None,
    responded: Indicator | None = None,
    probability: str | None = None,
) -> Step:
    """Add the column `function(unit)`. The weights stay as they are.

    Args:
        name: The new column.
        function: One number, or true or false, for one `Unit`. Write it with `jax.numpy`.
        where: The rows to compute. The column is missing in the others.
        responded, probability: A response that the column adjusts for, and the column of its
            probability, by default the response rate. They matter only under an fpc, and only if
            no step reweights or imputes for it and `predict` did not fit the probability by `glm`.
            A known probability that is named here also makes a cross-fitted score doubly robust.

    Example:
        >>> nr.compute("log_income", lambda u: jnp.log(u["income"]), where=nr.observed("income"))
    """
    if probability is not None and responded is None:
        raise InputError("compute: probability= needs responded=, the response that it is of.")
    where = None if where is None else as_indicator(where, "where")
    column = NewColumn("compute", as_name(name, "name"), where)
    return Computation(
        column,
        column.function(function, "unit"),
        None if responded is None else as_indicator(responded, "responded"),
        None if probability is None else as_name(probability, "probability"),
    )
