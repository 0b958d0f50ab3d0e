"""Gather a calibration's population totals and full-sample totals into one matrix."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import jax.numpy as jnp
from jax import Array, lax

from nrjax._data.limits import MAX_PARAMETERS
from nrjax._data.sample import Sample
from nrjax._errors import InputError
from nrjax._models.blocks import Block
from nrjax._models.covariates import Covariates, margins_of
from nrjax._steps.controls import Control, Margin, known_values, match


@dataclass(frozen=True)
class Targets:
    """Columns, of which the first is an intercept if the totals fix the population size.

    Attributes:
        owners: The margin that each column belongs to.
        single: Whether some totals came in single precision.
        fixes_size: Whether the intercept's total must be met: not if a relaxed margin implies it.
        sources: The columns that the totals are of.
    """

    matrix: Covariates
    totals: Array
    owners: tuple[str, ...]
    single: bool
    fixes_size: bool
    sources: tuple[str, ...]

    @property
    def tolerance(self) -> Array:
        """How far, relatively, margins that overlap may disagree.

        It is wider for float32 totals. A fraction that was once one has no further digits.
        """
        totals, single = lax.stop_gradient(self.totals), jnp.finfo(jnp.float32)
        short = totals == lax.reduce_precision(totals, single.nexp, single.nmant)
        rounded = self.single | jnp.any(short & (totals != jnp.round(totals)))
        own = float(jnp.finfo(totals.dtype).eps) ** 0.5
        return jnp.where(rounded, max(own, 4 * float(single.eps)), own)


def gather_targets(
    sample: Sample,
    controls: Sequence[Control],
    size: Control | None,
    sample_terms: Sequence[str],
    respondents: Array,
    full_weights: Array,
    relaxed: Callable[[str], bool],
) -> tuple[Sample, Targets]:
    """`sample_terms` get their totals from `full_weights`. A `relaxed` margin may be missed."""
    margins = []
    for control in controls:
        sample, margin = match(sample, control, respondents, "calibrate")
        if margin.counts_everyone:
            sample = sample.fail_if(
                margin.totals < 0,
                "calibrate: the total of {levels} is negative, but it is a count. Correct it.",
                margin.labels,
            )
        margins.append(margin)
    intercept = _intercept(margins, relaxed)
    if size is not None:
        sample, total = known_values(sample, size, "calibrate")
        intercept = Margin("size", Block(), ("size",), total)

    terms = [term for term in sample_terms if term != "1"]
    rows = (full_weights != 0) | respondents
    sample, blocks, sources = margins_of(sample, terms, "calibrate", rows)
    if with_size := len(terms) < len(sample_terms):
        blocks = [("size", Block(), ("size",)), *blocks]
    estimated = [Margin(*part, part[1].total(full_weights)) for part in blocks]
    if intercept is None:
        intercept = _intercept(estimated, relaxed)
    else:
        # The sample's counts add up to its own estimate of the size. Only their shares can be met.
        ratio = intercept.totals / jnp.sum(full_weights)
        estimated = [
            replace(margin, totals=margin.totals * ratio) if margin.counts_everyone else margin
            for margin in estimated
        ]
    margins += [margin for margin in estimated if margin.name != "size"]
    if intercept is not None:
        message = f"calibrate: the population size, from {intercept.name!r}, must be positive."
        sample, margins = sample.fail_if(intercept.totals <= 0, message), [intercept, *margins]

    labels = tuple(label for margin in margins for label in margin.labels)
    if len(labels) > MAX_PARAMETERS:
        raise InputError(
            f"calibrate: there are {len(labels):,} totals, and the limit is {MAX_PARAMETERS:,}. "
            "Merge levels."
        )
    return sample, Targets(
        Covariates(tuple(margin.block for margin in margins), labels, sample.rows),
        jnp.concatenate([margin.totals for margin in margins]),
        tuple(margin.name for margin in margins for _ in margin.labels),
        any(control is not None and control.single for control in (*controls, size)),
        intercept is not None and (with_size or size is not None or not relaxed(intercept.name)),
        (*(control.name for control in controls), *sources),
    )


def _intercept(margins: Sequence[Margin], relaxed: Callable[[str], bool]) -> Margin | None:
    """The population size, if some margin implies it: by preference an exact one."""
    for margin in sorted(margins, key=lambda m: m.block.factor is not None and relaxed(m.name)):
        if margin.counts_everyone:
            return Margin(margin.name, Block(), ("size",), jnp.sum(margin.totals, keepdims=True))
    return None
