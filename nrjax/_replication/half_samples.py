"""Balanced half samples, after Wolter, Shao and Huff."""

from numbers import Real

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nrjax._data.check import WARNING, Check
from nrjax._data.columns import indicator_name, is_missing, read_indicator
from nrjax._data.design import Indicator, Names, as_indicator, as_names
from nrjax._data.factor import Factor, namespace, on_host
from nrjax._data.layout import Layout
from nrjax._data.luck import is_one_of_many, own_words
from nrjax._data.sample import Sample
from nrjax._errors import InputError, as_count, require_choice
from nrjax._pytree import AnyArray, pytree, static
from nrjax._replication.first_stage import FirstStage, quotient, rank_within, starts
from nrjax._replication.hadamard import hadamard
from nrjax._replication.replicates import BoundScheme, Scheme, as_center
from nrjax._replication.response import as_response
from nrjax._variance.inference import Variance


@pytree
class Balanced:
    """A row's factor is 1 + its amplitude * the replicate's sign in its column."""

    signs: AnyArray
    column: AnyArray
    amplitude: AnyArray

    def __call__(self, layout: Layout, index: Array) -> Array:
        signs = jnp.asarray(self.signs)[index].astype(jnp.result_type(self.amplitude))
        return 1 + self.amplitude * signs[self.column]


@pytree
class HalfSamples(Scheme):
    replicates: int | None = static()
    gamma: float = static()
    split: str = static()
    order_by: tuple[str, ...] = static()
    seed: int = static()
    fpc: bool = static()
    responded: Indicator | None = static()
    states: tuple[str, ...] = static()
    shift: int = static()
    complements: str | None = static()
    mixing: float = static()
    center: str = static()
    reimpute: bool = static()
    response: str | None = static()

    def bind(self, sample: Sample) -> BoundScheme:
        first, checks = FirstStage.of(sample.layout, "half_samples"), list[Check]()
        strata, to_rows = first.strata, sample.layout.stages[0].to_rows
        fraction = self._fraction(sample, first, checks)
        xp = namespace(strata.codes, first.counts, fraction)
        spread = self.gamma * first.varies * xp.sqrt(1 - fraction)

        parts = _parts(first.counts, self.split)
        part, side = _halves(first, self._ranks(sample, first, checks), parts)
        amplitude = side * strata.expand(spread)
        negative = strata.count(abs(amplitude) > 1 + 1e-6) > 0
        checks.append(Check(negative, _NEGATIVE, sample.layout.strata.levels, WARNING))

        # A stratum that adds no variance needs no column, unless states must stay aligned.
        needs = first.varies if self.states or not on_host(spread) else spread > 0
        signs, column = self._columns(sample, first, parts * needs, part, checks)
        amplitude, column = to_rows(amplitude), to_rows(column)
        scales = np.full(len(signs), 1 / (self.gamma**2 * len(signs)))
        contrasts = Factor(column, signs.shape[1]).only(amplitude != 0)
        if self.complements is not None:
            signs = np.concatenate([signs, -signs])
            scales = np.concatenate([self.mixing * scales, (1 - self.mixing) * scales])
        rule = Balanced(signs, column, amplitude)
        return BoundScheme(
            first.centred(rule, sample.layout, additive=self.gamma <= 0.7),
            scales * first.inflation,
            "complement" if self.complements == "difference" else self.center,
            self.reimpute,
            sample.rows,
            contrasts=contrasts,
            checks=(*checks, *first.checks * self.fpc),
            response=self.response,
            fraction=fraction if self.fpc and sample.layout.corrected else None,
        )

    def _fraction(self, sample: Sample, first: FirstStage, checks: list[Check]) -> AnyArray:
        """The f of each stratum: 0, n/N or r/N."""
        if not self.fpc:
            return np.zeros(first.strata.size)
        if self.responded is None:
            return first.fraction
        strata, rows = sample.layout.strata, sample.layout.weights != 0
        column = sample.columns[indicator_name(self.responded)]
        responded, faults = read_indicator(self.responded, column, rows)
        checks += faults
        refusals, sampled = strata.count(rows & ~responded), strata.count(rows)
        return first.fraction * (1 - quotient(refusals, sampled))

    def _ranks(self, sample: Sample, first: FirstStage, checks: list[Check]) -> AnyArray:
        """Each PSU's place in its stratum's list. Chance breaks ties, since files come sorted."""
        units, keys = sample.layout.stages[0].units, []
        for name in self.order_by:
            column = sample.columns[name]
            message = f"half_samples: order_by column {name!r} is missing in {{rows}}. Fill it in."
            checks.append(Check(is_missing(column) & ~sample.layout.strata.missing, message))
            values = column.codes if isinstance(column, Factor) else column
            keys.append(values if units is None else -units.max(-(values * 1.0)))
        return rank_within(first.strata, [*keys, self._chance(sample, first)])

    def _chance(self, sample: Sample, first: FirstStage) -> AnyArray:
        """A random number for each PSU, or zero where its stratum can be cut in only one way."""
        matters = first.strata.expand(first.counts > 2)
        if not is_one_of_many(sample) or (on_host(matters) and not matters.any()):
            return np.random.default_rng(self.seed).permutation(len(matters)) * matters
        key = jax.random.wrap_key_data(own_words(sample, self.seed), impl="threefry2x32")
        with jax.threefry_partitionable(True):  # the caller's setting would change the bits
            return jnp.where(matters, jax.random.bits(key, matters.shape, np.uint32), 0)

    def _columns(
        self,
        sample: Sample,
        first: FirstStage,
        parts: AnyArray,
        part: AnyArray,
        checks: list[Check],
    ) -> tuple[np.ndarray, AnyArray]:
        """The signs, replicates by columns, and the column of each PSU."""
        strata = first.strata
        offset, turn, width = starts(parts), 0, parts.sum()
        if self.states:
            state = _state_of_strata(sample, self.states, checks)
            offset, width = _starts_within(state, parts), state.sum(parts).max().astype(np.int32)
            turn = strata.expand(self.shift * state.codes)
        if self.replicates is not None:
            order = self.replicates
        elif on_host(width):
            order = max(int(width), 1) + 1
        else:  # the most that a traced design can need
            extra = (len(strata.codes) - strata.size) // 2 if self.split == "pairs" else 0
            order = strata.size + max(extra, 0) + 1
        signs = hadamard(order)[:, 1:].astype(np.int8)
        width = namespace(width).clip(width, 1, signs.shape[1])
        return signs, ((strata.expand(offset) + part + turn) % width).astype(np.int32)


_NEGATIVE = (
    "half_samples: stratum {levels} has an odd number of PSUs, so some replicate weights are "
    "negative. A gamma of 0.7 or less keeps them positive."
)


def _parts(counts: AnyArray, split: str) -> AnyArray:
    """How many variance strata each stratum becomes."""
    return namespace(counts).clip(counts // 2, 1, None if split == "pairs" else 1)


def _halves(first: FirstStage, rank: AnyArray, parts: AnyArray) -> tuple[AnyArray, AnyArray]:
    """Each PSU's variance stratum within its stratum, and its signed share of the contrast there.

    PSUs alternate between two groups. Weighting groups of n1 and n2 by sqrt(n2 / n1) and
    -sqrt(n1 / n2) gives the contrast mean zero and the variance of the total.
    """
    xp = namespace(rank, parts)
    last = first.strata.expand(parts - 1)
    part = xp.minimum(rank // 2, last)
    size = xp.where(part == last, first.strata.expand(first.counts) - 2 * last, 2)
    balance = xp.sqrt(quotient(xp.maximum(size // 2, 1), size - size // 2))
    return part, xp.where(rank % 2 == 0, balance, -1 / balance)


def _state_of_strata(sample: Sample, names: tuple[str, ...], checks: list[Check]) -> Factor:
    strata, states = sample.layout.strata, sample.groups(names)
    highest, lowest = strata.max(states.codes), -strata.max(-states.codes)
    checks += [
        Check(
            states.missing & ~strata.missing,
            "half_samples: the state is missing in {rows}. Fill it in.",
        ),
        Check(
            highest > lowest,
            "half_samples: stratum {levels} lies in several states. Add the state to "
            "Design(strata=).",
            strata.levels,
        ),
    ]
    return Factor(namespace(highest).maximum(highest, -1).astype(np.int32), states.size)


def _starts_within(groups: Factor, counts: AnyArray) -> AnyArray:
    """`starts`, beginning again in each group."""
    xp = namespace(groups.codes, counts)
    order = xp.argsort(xp.where(groups.missing, groups.size, groups.codes), stable=True)
    overall = starts(xp.asarray(counts)[order])[xp.argsort(order)]
    return overall - groups.expand(starts(groups.sum(counts)))


def _as_share(value: float, argument: str, meaning: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) <= 1:
        raise InputError(f"{argument} must be above 0 and at most 1, not {value!r}. {meaning}")
    return float(value)


def half_samples(
    replicates: int | None = None,
    *,
    gamma: float = 0.5,
    split: str = "groups",
    order_by: Names = None,
    seed: int = 0,
    fpc: bool = True,
    responded: Indicator | None = None,
    states: Names = None,
    shift: int = 1,
    complements: str | None = None,
    mixing: float = 0.5,
    center: str = "full_sample",
    reimpute: bool = True,
    response: str | None = None,
) -> Variance:
    """Balanced half samples (BRR), by default with Fay's method.

    Each stratum is cut in two, and a column of a Hadamard matrix says which half each of the k
    replicates favours. The factors are 1 +- gamma sqrt(1 - f), and the variance is
    sum(deviation^2) / (gamma^2 k). Halves of unequal size are rescaled so as to add no bias.

    Halves of n1 and n2 PSUs have their perturbations multiplied by sqrt(n2 / n1) and sqrt(n1 / n2).
    Under "pairs" an odd stratum ends in three PSUs, and a `gamma` above 0.7 can then make weights
    negative, which gives a warning. The degrees of freedom are at most the columns in use.

    Sort by what the selection was sorted by, never by an outcome. With `responded`, a certainty
    stratum that has nonresponse adds variance. With `states`, national estimates are partly
    balanced. The "difference" variance is the sum of the pairs' squared differences over 4 gamma^2
    k.

    Args:
        replicates: By default, the fewest that give each stratum a column: full balance. With
            fewer, strata share columns. It is rounded up to the order of a Hadamard matrix.
        gamma: 1 gives classical half samples. Fay's rho is 1 - gamma.
        split: For a stratum with more than two PSUs: two "groups", to which its list of PSUs is
            dealt in turn, or artificial strata that are "pairs" of neighbours in that list.
        order_by: The columns that sort the list. Without them, and among ties, its order is random.
        seed: The seed of that random order. In `simulate`, each sample has its own order.
        fpc: Whether to apply the design's f. If not, certainty strata vary too.
        responded: Makes f the respondents' fraction r/N, in place of n/N.
        states: A column that groups the strata. Each state is balanced by itself, on the same
            columns, moved round in a circle by `shift` from one state to the next.
        shift: See `states`.
        complements: Also run each half sample's complement. The variance is then the "average" of
            the two sets' variances, or comes from each pair's "difference".
        mixing: The weight of the first set in that average.
        center, reimpute, response: As in `jackknife`.

    References:
        Wolter, Shao and Huff, "Variance estimation for the Current Employment Statistics program".
    """
    require_choice("split", split, ("groups", "pairs"))
    require_choice("complements", complements, (None, "average", "difference"))
    require_choice("fpc", fpc, (True, False))
    for idle, message in (
        (responded is not None and not fpc, "responded sets the fpc, so it needs fpc=True."),
        (shift != 1 and not states, "shift needs states=, the column that groups the strata."),
        (mixing != 0.5 and complements != "average", 'mixing needs complements="average".'),
    ):
        if idle:
            raise InputError(message)
    if responded is not None:  # the smaller f is that method's own allowance for response
        response = response or "fixed"
    return HalfSamples(
        None if replicates is None else as_count(replicates, "replicates", 2),
        _as_share(gamma, "gamma", "It is 1 minus Fay's rho."),
        split,
        as_names(order_by, "order_by"),
        as_count(seed, "seed", 0, 2**64 - 1),
        bool(fpc),
        None if responded is None else as_indicator(responded, "responded"),
        as_names(states, "states"),
        as_count(shift, "shift", 0),
        complements,
        _as_share(mixing, "mixing", "The complements get the rest."),
        as_center(center),
        bool(reimpute),
        as_response(response, reimpute),
    )
