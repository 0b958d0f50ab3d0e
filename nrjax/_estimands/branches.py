"""Run several chains on one sample, and join their accounts of its response."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from nrjax._chain.chain import apply
from nrjax._chain.fit import Estimator, Fit
from nrjax._data import volunteers
from nrjax._data.answers import is_random
from nrjax._data.design import Indicator
from nrjax._data.draws import term_count
from nrjax._data.record import Response
from nrjax._data.sample import Sample
from nrjax._data.splitting import copies_of
from nrjax._data.spread import with_own_shifts


def in_branches(estimators: Sequence[Estimator], sample: Sample) -> tuple[list[Fit], Sample]:
    """Each starts from the same weights and columns. The sample has the account of them all."""
    fits: list[Fit] = []
    responses: list[list[Response]] = []
    # For each response that a branch has imputed for, the later branches, which get new shifts.
    later: dict[Indicator, list[int]] = {}
    for estimator in estimators:
        branch = len(sample.log.records)
        fit = apply(estimator, with_own_shifts(sample, later, branch))
        declared = fit.sample.log.responses
        responses.append([_in(branch, r) if r.indicator in later else r for r in declared])
        for branches in later.values():
            branches.append(branch)
        for response in _new(fit, sample):
            if response.by_outcome_model and is_random(sample):
                later.setdefault(response.indicator, [])
        fits.append(fit)
        sample = replace(sample, log=sample.log.after_branch(fit.sample.log))
    if len(fits) == 1:
        return fits, fits[0].sample
    unmatched = sample.log.unmatched + _unmatched(fits, sample)
    log = replace(sample.log, responses=_joined(responses, later), unmatched=unmatched)
    return fits, volunteers.after_branches(replace(sample, log=log), (f.sample for f in fits))


def _new(fit: Fit, start: Sample) -> list[Response]:
    return [r for r in fit.sample.log.responses if not start.log.models(r.indicator)]


def _in(branch: int, response: Response) -> Response:
    return replace(response, branches=tuple(branch if b is None else b for b in response.branches))


def _joined(
    branches: Sequence[Sequence[Response]], later: dict[Indicator, list[int]]
) -> tuple[Response, ...]:
    """Each response once, or once for each model that imputes for it.

    Those of different branches are not phases of one another.
    """
    shared = set.intersection(*({r.indicator for r in rs if not r.provisional} for rs in branches))
    found: dict[Indicator, list[Response]] = {}
    for responses in branches:
        kept = None
        for response in responses:
            if response.weights_before is None:
                response = response if kept is None else replace(response, kept=kept)
            elif response.indicator not in shared:
                chance = jnp.where(response.responded, jnp.clip(response.probability, 0, 1), 1)
                kept = chance if kept is None else kept * chance
                response = replace(response, weights_before=None, provisional=True)
            found.setdefault(response.indicator, []).append(response)
    return tuple(r for name, rivals in found.items() for r in _serving(rivals, later.get(name, [])))


def _serving(rivals: Sequence[Response], later: Sequence[int]) -> list[Response]:
    """Of the accounts of one response, those that the variance needs. Each shift goes to one."""
    # Only a response probability can serve a branch that weights, and it serves the others too.
    first, *others = sorted(rivals, key=lambda r: (r.by_outcome_model, r.provisional))
    apart = {r.branches: r for r in others if first.by_outcome_model}
    apart.pop(first.branches, None)
    every = [*(branch for r in rivals for branch in r.branches), *later]
    rest = dict.fromkeys(b for b in every if not any(b in branches for branches in apart))
    return [replace(first, branches=tuple(rest)), *apart.values()]


def _unmatched(fits: Sequence[Fit], start: Sample) -> tuple[Array, ...]:
    """Whether a branch draws values whose errors cannot be matched with those of another."""

    def drawn(fit: Fit) -> set[str]:
        return set(copies_of(fit.sample.unfolded or fit.sample).drawn)

    def matched(one: Fit, other: Fit, column: str, theirs: Response) -> bool:
        if column in drawn(other):
            return one.sample.copied_rows == other.sample.copied_rows
        has_terms = term_count((one.sample.unfolded or one.sample).stored(column)) > 0
        return has_terms and (theirs.predictions is not None or theirs.completed in drawn(other))

    return tuple(
        jnp.any(ours.absent) & jnp.all(ours.absent == theirs.absent)
        for one, other in itertools.permutations(fits, 2)
        for ours, theirs in itertools.product(_new(one, start), _new(other, start))
        if ours.completed in drawn(one) and not matched(one, other, ours.completed, theirs)
    )
