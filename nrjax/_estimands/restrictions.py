"""Bounds and penalties on the parameters of a user's equations."""

from collections.abc import Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from nrjax._data.check import WARNING, Check
from nrjax._data.sample import Sample
from nrjax._estimands.domains import Domains
from nrjax._pytree import PyTree
from nrjax.solvers import Problem, Solution
from nrjax.solvers._restrictions import FAULTS, Restrictions

_UNUSUAL = (
    "Small changes in the data leave it there, so its interval is not the usual one, and the "
    "others' may be too short."
)


def checked(
    sample: Sample, given: Restrictions, estimand: str, terms: Sequence[str]
) -> tuple[Sample, Restrictions]:
    """Refuse the faults that could not be seen while the numbers were traced."""
    for name, wrong in given.faults.items():
        sample = sample.fail_if(wrong, f"{estimand}: {FAULTS[name]}", terms)
    return sample, given.usable(sample.dtype)[0]


def imposed(problem: Problem, given: Restrictions, weight: Array) -> Problem:
    """`problem`, a sum over units whose weights add up to `weight`, with each unit penalised."""
    unravel = ravel_pytree(problem.init)[1]
    options = {
        "bounds": (unravel(given.lower), unravel(given.upper)),
        "ridge": unravel(weight * given.ridge),
        "lasso": unravel(weight * given.lasso),
    }
    return replace(problem, **{name: options[name] for name in given.given})


def warn_of_kinks(
    sample: Sample, domains: Domains, given: Restrictions, solution: Solution, terms: Sequence[str]
) -> Sample:
    """Name the estimates at a bound or at zero, but not those that equal bounds fix."""
    if domains.scope.by:
        terms = [f"{term} in {level}" for level in domains.groups.levels for term in terms]

    def warn(sample: Sample, flags: PyTree, place: str, field: str) -> Sample:
        if flags is None:
            return sample
        table = jnp.hstack([f.reshape(domains.groups.size, -1) for f in jax.tree.leaves(flags)])
        table &= ~domains.empty[:, None] & (given.lower < given.upper)[None]
        message = f"{domains.estimand}: {{levels}} is {place}. {_UNUSUAL} See solution.{field}."
        check = Check(table.ravel(), message, tuple(terms), WARNING, about_interval=True)
        return sample.with_checks(check)

    sample = warn(sample, solution.at_bound, "at a bound", "at_bound")
    return warn(sample, solution.at_zero, "set to zero by the lasso", "at_zero")
