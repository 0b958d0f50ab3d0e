"""Compose steps and an estimand."""

from dataclasses import replace
from typing import Any

from nrjax._chain.blame import attributed, inspected, name_of, written
from nrjax._chain.fit import Estimator, Fit, Step
from nrjax._chain.links import Estimand, Link, all_ignore_padding
from nrjax._chain.user import UserFunction, adopt
from nrjax._data.sample import Sample
from nrjax._data.shapes import require_shape
from nrjax._errors import InputError
from nrjax._pytree import pytree


@pytree
class Chain(Link):
    """Links applied in order. It is an estimator if the last is one, and a step otherwise."""

    links: tuple[Any, ...]

    @property
    def ignores_padding(self) -> bool:
        return all_ignore_padding(self.links)

    def __call__(self, sample: Sample) -> Any:
        current: Any = sample
        authors: dict[str, str] = {}
        for position, link in enumerate(self.links, 1):
            before, current = current, link(current)
            last = position == len(self.links)
            if not isinstance(current, Sample) and not (last and isinstance(current, Fit)):
                raise InputError(
                    f"Link {position} of the chain returned a {type(current).__name__}. A step "
                    "must return a Sample, and only the last link may be an estimand."
                )
            if isinstance(link, UserFunction) and isinstance(current, Sample):
                require_shape(
                    current.weights,
                    (rows := _rows_after(before, current),),
                    f"Link {position} of the chain made weights of shape {{shape}}. Give one for "
                    f"each of the {rows:,} rows, and zero for a row to leave out.",
                )
            if isinstance(current, Fit):
                return replace(current, sample=attributed(before, current.sample, authors))
            current = attributed(before, current, authors)
            if isinstance(link, UserFunction):
                name = name_of(link, position)
                current = inspected(before, current, name)
                authors |= dict.fromkeys(written(before, current), name)
        return current


def _rows_after(before: Sample, after: Sample) -> int:
    """How many weights a step must leave, if it may have split the rows into copies."""
    return before.data_rows * (1 if after.copies is None else after.copies.count)


def chain(*links: Step | Estimator) -> Chain:
    """Apply steps in order, usually ending in an estimand.

    The variance of a chain accounts for every step. Chains nest, and any function from `Sample`
    to `Sample` is a step.

    Example:
        >>> estimator = nr.chain(nr.impute_ratio("income", "last_year"), nr.mean("income"))
    """
    if not links:
        raise InputError("A chain needs at least one step or estimand.")
    flat: list[Any] = []
    for link in links:
        flat += link.links if isinstance(link, Chain) else [adopt(link, "A link of the chain")]
    if any(isinstance(link, Estimand) for link in flat[:-1]):
        raise InputError("Only the last link of a chain may be an estimand. Put the steps first.")
    return Chain(tuple(flat))


def last_link(estimator: Estimator) -> Estimator:
    """The estimand of a chain, or an estimator that is not one."""
    return estimator.links[-1] if isinstance(estimator, Chain) else estimator


def apply(estimator: Estimator, sample: Sample) -> Fit:
    """Call `estimator`, making sure that it is one. The fit has the data's rows, not copies."""
    fit = estimator(sample)
    if not isinstance(fit, Fit):
        raise InputError("The estimator has no estimand. End the chain with one, such as nr.mean.")
    return fit.by_row()
