"""The share of the response variance that a finite population correction takes away."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import jax.numpy as jnp
from jax import Array

from nrjax._data.check import WARNING, Check
from nrjax._data.design_variance import weighted_squares
from nrjax._data.draws import MOST_LEVELS
from nrjax._data.layout import Layout
from nrjax._data.probe import IMPUTED_VALUE, OWN_VALUE, RESPONSE, branch_shift, shift_names
from nrjax._data.record import Response
from nrjax._data.sample import Sample
from nrjax._data.spread import spread_effects
from nrjax._numerics import divide, nearest_correlation, root
from nrjax._variance.clustering import clustering, covariance_of_pairs
from nrjax._variance.imputed import Effects, imputed_covariance

_NOTABLE_FRACTION = 0.01
_UNMATCHED = (
    "derive: one chain imputes fractionally for nonrespondents that another corrects for too: by "
    "weighting, with another number of copies, or in an item that it cannot relate to a label of "
    f"over {MOST_LEVELS} levels. Under an fpc, the response term cannot match their errors, so do "
    "not trust these standard errors. Compare the chains under a design without the fpc, which "
    "errs on the safe side."
)


@dataclass(frozen=True)
class _Item:
    """A response that no step on the chain's main line weights for.

    Attributes:
        effect, as_donor: A respondent's whole effect, and that on the other rows alone.
        kept: The chance that a row keeps its weight in the phases that are weighted for.
        reached: The chance that its answer gets to the imputation model in spite of them.
    """

    response: Response
    effect: Array
    as_donor: Array
    kept: Array
    reached: Array
    counted: Array


def response_covariance(sample: Sample, gradients: dict[str, Array]) -> Array | float:
    """`gradients` are the statistics' derivatives in each response: rows by statistics.

    Each response that is weighted for acts as one more phase of sampling. Those that are imputed
    for come after all of them, in whatever order the steps ran.
    """
    layout, weights = sample.layout, jnp.asarray(sample.layout.weights)
    removed, kept = _sampling_fraction(layout), jnp.ones_like(weights)
    covariance: Array | float = 0.0
    phases: list[Response] = []
    items: list[_Item] = []
    for response in sample.log.responses:
        responded = response.responded
        donors = response.eligible if response.all_donate else responded
        effect = jnp.where(donors[:, None], _gradient(gradients, response, RESPONSE), 0)
        probability = jnp.where(responded, jnp.clip(response.probability, 0, 1), 1)
        if response.weights_before is None:
            own = _gradient(gradients, response, OWN_VALUE)
            as_donor = effect - jnp.where(donors[:, None], own, 0)
            share = kept if response.kept is None else kept * response.kept
            response = replace(response, probability=probability)
            items.append(_Item(response, effect, as_donor, share, share, jnp.array(True)))
            continue
        for earlier in phases:  # the same response under a second name
            probability = jnp.where(jnp.all(earlier.responded == responded), 1, probability)
        phases.append(replace(response, probability=probability))
        for i, item in enumerate(items):
            # A unit that does not respond is lost to earlier imputations too.
            lost = _lost_with(responded, item.response, weights)
            effect += lost * item.as_donor
            items[i] = _given(item, responded, probability, lost, weights)
        effect *= root(kept * (1 - probability))[:, None]
        covariance += weighted_squares(effect, removed) + _of_units(layout, phases[-1], effect)
        kept *= probability  # this phase's term already holds the rest of the later ones

    items = _each_once(sorted(items, key=lambda item: item.response.by_outcome_model))
    if by_chance := [item for item in items if not item.response.by_outcome_model]:
        covariance += _by_response_models(layout, by_chance, removed)
    spreads = []
    for item in {item.response.completed: item for item in items}.values():
        for split, effect in spread_effects(sample, item.response, gradients):
            covariance += jnp.einsum("i,iam,ibm->ab", removed * item.kept, effect, effect)
            spreads.append((split, effect * root(item.counted * item.kept)[:, None, None]))
    if by_model := [_effects(item, gradients) for item in items if item.response.by_outcome_model]:
        covariance += imputed_covariance(layout, by_model, spreads, removed)
    return covariance


def unmatched_chains(sample: Sample) -> list[Check]:
    """The warning that the response term lacks the covariance of two branches."""
    if not sample.log.unmatched:
        return []
    rows = jnp.sum(sample.layout.weights != 0)
    notable = jnp.sum(_sampling_fraction(sample.layout)) > _NOTABLE_FRACTION * rows
    return [Check(notable & jnp.stack(sample.log.unmatched).any(), _UNMATCHED, status=WARNING)]


def _gradient(gradients: dict[str, Array], response: Response, kind: int) -> Array:
    first, *others = (
        gradients[shift_names(response.indicator)[kind]]
        if branch is None
        else gradients[branch_shift(response.indicator, branch)][..., kind]
        for branch in response.branches
    )
    return sum(others, first)


def _sampling_fraction(layout: Layout) -> Array:
    if layout.inclusion is None:
        return jnp.zeros_like(layout.weights)
    fraction = jnp.asarray(layout.inclusion)
    if (phase := layout.phase2) is None:
        return fraction
    second = phase.counts.astype(fraction.dtype) / phase.first_counts.clip(1)
    return fraction * phase.strata.expand(second)


def _of_units(layout: Layout, response: Response, effect: Array) -> Array:
    """What is added where the rows of a unit respond together."""
    covariance = outer = jnp.zeros((), effect.dtype)
    for depth, degree in enumerate(clustering(layout, response)):
        covariance += (degree - outer) * covariance_of_pairs(layout, depth, effect)
        outer = degree
    return covariance


def _each_once(items: Sequence[_Item]) -> list[_Item]:
    """Items with the same nonrespondents are one response, which the first probability serves."""
    merged = list(items)
    for i, first in enumerate(items):
        if first.response.by_outcome_model:
            break  # such items are summed within each row in any case
        absent = first.response.absent
        for j, other in enumerate(merged[i + 1 :], i + 1):
            same = other.counted & jnp.any(absent) & jnp.all(other.response.absent == absent)
            effect = merged[i].effect + jnp.where(same, other.effect, 0)
            merged[i] = replace(merged[i], effect=effect)
            merged[j] = replace(other, counted=other.counted & ~same)
    return merged


def _effects(item: _Item, gradients: dict[str, Array]) -> Effects:
    response, of_value = item.response, None
    if response.predictions is not None:
        of_value = _gradient(gradients, response, IMPUTED_VALUE)
        of_value *= root(item.counted * response.absent * item.kept)[:, None]
    return Effects(response, item.as_donor * root(item.counted * item.reached)[:, None], of_value)


def _by_response_models(layout: Layout, items: Sequence[_Item], removed: Array) -> Array:
    """The term sum(f r (1 - p) (d/dr)^2), for responses whose probability is modelled."""
    terms = [
        item.effect * root(item.counted * item.kept * (1 - item.response.probability))[:, None]
        for item in items
    ]
    pairs = sum(_of_units(layout, i.response, term) for i, term in zip(items, terms, strict=True))
    if len(items) == 1:
        return weighted_squares(terms[0], removed) + pairs
    association = _association([item.response for item in items], jnp.asarray(layout.weights))
    stacked = jnp.stack(terms)
    return jnp.einsum("i,jia,jk,kib->ab", removed, stacked, association, stacked) + pairs


def _lost_with(kept: Array, item: Response, weights: Array) -> Array:
    """The share of an item's answers that are lost with the rows that are not `kept`."""
    inside, outside = (
        divide(jnp.sum(weights * (rows & item.responded)), jnp.sum(weights * rows))
        for rows in (item.eligible & kept, item.eligible & ~kept)
    )
    return jnp.maximum(1 - divide(outside, inside), 0)


def _given(item: _Item, kept: Array, chance: Array, lost: Array, weights: Array) -> _Item:
    """An item among the rows that a later step `kept`, each with some `chance`.

    The item is usually missing in the others too, and that step's term has counted them. The odds
    that are left are scaled to account for the kept rows in which it is missing.
    """
    response, reached = item.response, 1 - lost * (1 - chance)
    item = replace(item, kept=item.kept * chance, reached=item.reached * reached)
    if response.by_outcome_model:
        return item
    rows = response.eligible & kept
    odds = jnp.where(rows & response.responded, divide(reached, response.probability) - 1, 0)
    odds = jnp.maximum(odds, 0)
    odds *= divide(jnp.sum(weights * (rows & ~response.responded)), jnp.sum(weights * odds))
    probability = jnp.where(kept, 1 / (1 + odds), response.probability)
    return replace(item, response=replace(response, probability=probability, eligible=rows))


def _association(items: Sequence[Response], weights: Array) -> Array:
    """How far items go missing together: 0 if independently, and 1 if always.

    For a pair it is 1 - p1 p2 / p12, over the square root of (1 - p1)(1 - p2).
    """
    eligible = jnp.stack([item.eligible for item in items])
    probability = jnp.stack([item.probability for item in items])
    answered = eligible & jnp.stack([item.responded for item in items])
    inverse = divide(answered.astype(weights.dtype), probability)
    weights = weights[None] / jnp.sum(weights)
    mean = divide(jnp.sum(weights * inverse, axis=1), jnp.sum(weights * eligible, axis=1))
    errors, spreads = eligible * (inverse - mean[:, None]), inverse * root(1 - probability)
    return nearest_correlation(
        divide((weights * errors) @ errors.T, (weights * spreads) @ spreads.T)
    )
