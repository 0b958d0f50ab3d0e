"""The volunteers and the reference survey, and whether they cover the same ground."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array, lax

from nrjax._data.design import Indicator
from nrjax._data.sample import Sample
from nrjax._data.volunteers import is_volunteer, unadjusted_weights
from nrjax._errors import InputError
from nrjax._models.covariates import Covariates
from nrjax._numerics import divide, root

_NOTABLE_SHARE, _BY_CHANCE = 0.05, 1e-6
_DEVIATIONS = 4


@dataclass(frozen=True)
class TwoSamples:
    """The weights of the volunteers, `a`, and of the reference, `b`. Each is zero in the other."""

    step: str
    a: Array
    b: Array

    @classmethod
    def of(cls, sample: Sample, step: str) -> tuple[Sample, "TwoSamples"]:
        volunteers_flag(sample, step)
        flag, w = is_volunteer(sample), jnp.asarray(sample.weights)
        a, b = jnp.where(flag, w, 0), jnp.where(flag, 0, w)
        sample = sample.fail_if(
            jnp.all(a == 0),
            f"{step}: no volunteer has weight. Check Design(volunteers=), and use only one step "
            "that joins the two samples.",
        ).fail_if(
            jnp.all(b == 0),
            f"{step}: no row of a reference survey has weight. Add one with nr.stack, and use only "
            "one step that joins the two. With known totals alone, use "
            "nr.volunteer_propensity(totals=...) or nr.calibrate.",
        )
        return _warn_if_weighted_as_one(sample, step, flag), cls(step, a, b)

    def require_volunteers_in_levels(self, sample: Sample, x: Covariates) -> Sample:
        """Fail for a level of `x` that the reference has and no volunteer speaks for."""
        for name, factor in x.categories.items():
            sample = sample.fail_if(
                (factor.count(self.a != 0) == 0) & (factor.count(self.b != 0) > 0),
                f"{self.step}: level {{levels}} of {name!r} is in the reference survey, but has no "
                "volunteer. Spell the levels alike in both samples, or merge it with another.",
                factor.levels,
            )
        return sample

    def require_room(self, sample: Sample, z: Covariates) -> Sample:
        """Fail where the volunteers are more than the population that the reference estimates."""
        for name, factor in z.categories.items():
            ours, theirs = factor.sum(self.a), factor.sum(self.b)
            sample = sample.fail_if(
                (ours > 0) & (theirs == 0),
                f"{self.step}: level {{levels}} of {name!r} has volunteers, but no row in the "
                "reference survey. Spell the levels alike in both, or merge it with another.",
                factor.levels,
            )
        sample = sample.fail_if(
            jnp.sum(self.a) >= jnp.sum(self.b),
            f"{self.step}: the volunteers are at least as many as the reference survey's weights "
            "add up to. Give it weights that count the population.",
        )
        for name, factor in z.categories.items():
            ours, theirs = factor.sum(self.a), factor.sum(self.b)
            sample = sample.fail_if(
                (ours > 0) & (ours >= theirs),
                f"{self.step}: in level {{levels}} of {name!r} the volunteers are at least as many "
                "as the reference survey's estimate of the population. Merge it with another.",
                factor.levels,
            )
        return sample

    def warn_of_ranges(self, sample: Sample, x: Covariates, both_ways: bool = True) -> Sample:
        """Warn of a numeric column in which much of one sample lies beyond all of the other."""
        columns, position = [], 0
        names: list[str] = []
        for block in x.blocks:
            if block.factor is None and block.values is not None:
                own = block.dense(x.rows, sample.dtype)
                columns.append(jnp.stack([-own, own], axis=1).reshape(-1, x.rows))
                for name in x.names[position : position + block.width]:
                    names += f"low {name}", f"high {name}"
            position += block.width
        if not columns:
            return sample
        values, a, b = lax.stop_gradient((jnp.concatenate(columns), self.a, self.b))
        sides = [
            (a, b, "the reference survey", "volunteer"),
            (b, a, "the volunteers", "row of the reference survey"),
        ]
        for inner, outer, these, those in sides[: 1 + both_ways]:
            limit = jnp.max(jnp.where(inner[None] != 0, values, -jnp.inf), axis=1, keepdims=True)
            beyond = (values > limit) & (outer[None] != 0)
            share = divide(jnp.sum(beyond * outer[None], axis=1), jnp.sum(outer))
            # Even in like samples, the few most extreme rows may well all be of one.
            each = divide(jnp.sum(outer != 0, dtype=a.dtype), jnp.sum(sample.active, dtype=a.dtype))
            sample = sample.warn_if(
                (share > _NOTABLE_SHARE) & (each ** jnp.sum(beyond, axis=1) < _BY_CHANCE),
                f"{self.step}: over {_NOTABLE_SHARE:.0%} of {these} lies beyond every {those} at "
                "{levels}, so the model extrapolates. Check the units, or keep both samples to the "
                "range that they share.",
                tuple(names),
            )
        return sample


def _warn_if_weighted_as_one(sample: Sample, step: str, flag: Array) -> Sample:
    """Weighting for the volunteers' own gaps keeps their total, or leaves the reference alone."""
    if not sample.log.records:
        return sample
    now, before = lax.stop_gradient((sample.weights, unadjusted_weights(sample)))
    tolerance = jnp.finfo(sample.dtype).eps ** 0.5
    reference_moved = jnp.any(~flag & (jnp.abs(now - before) > tolerance * jnp.abs(before)))
    gains = flag * (now - before)
    # A model of response keeps the total only on average.
    chance = jnp.any(flag & (now == 0) & (before != 0)) * _DEVIATIONS * root(jnp.sum(gains**2))
    return sample.warn_if(
        reference_moved & (jnp.abs(jnp.sum(gains)) > chance + tolerance * jnp.sum(flag * before)),
        f"{step}: an earlier step has weighted the volunteers and the reference survey as one "
        "sample, so neither stands for what it should. Put that step after this one, or weight the "
        "reference by itself with nr.weight_table, and stack the result.",
    )


def volunteers_flag(sample: Sample, step: str) -> Indicator:
    """The design's flag for the volunteers. It must have one."""
    if sample.layout.volunteers is None:
        raise InputError(
            f"{step} needs to know the volunteers' rows. Join the samples with nr.stack, and give "
            'nr.Design(..., volunteers="volunteer").'
        )
    return sample.layout.volunteers.indicator
