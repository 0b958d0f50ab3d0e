"""A design bound to data: the arrays that a variance formula needs."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from nrjax._data.check import Check
from nrjax._data.columns import Columns, combine, indicator_name, read_indicator
from nrjax._data.design import Design, Indicator, as_names
from nrjax._data.factor import Factor, cross, namespace, on_host
from nrjax._data.limits import require_memory
from nrjax._data.shapes import require_shape
from nrjax._errors import InputError
from nrjax._pytree import AnyArray, pytree, static


@pytree
class Stage:
    """One stage of sampling: units drawn from within parents (strata, or earlier units).

    Attributes:
        units: The unit of each row. None means that the rows are the units.
        parents: The parent of each unit. It is missing for a unit that holds no row.
        counts: The units drawn from each parent.
        fraction: The sampling fraction in each parent. It is zero with replacement.
        reach: The probability that each parent was itself drawn, as far as the fpc tells.
    """

    units: Factor | None
    parents: Factor
    counts: AnyArray
    fraction: AnyArray
    reach: AnyArray

    @property
    def lonely(self) -> AnyArray:
        """The parents from which one unit was drawn out of several."""
        return (self.counts == 1) & (self.fraction < 1)

    def unit_totals(self, values: AnyArray) -> AnyArray:
        """Totals within units, along the first axis."""
        return values if self.units is None else self.units.sum(values)

    def to_rows(self, per_unit: AnyArray) -> AnyArray:
        """Give each row its unit's entry."""
        return per_unit if self.units is None else self.units.expand(per_unit)


@pytree
class SecondPhase:
    """A simple random subsample within strata.

    Attributes:
        strata: The stratum of each row in the second phase. It is missing for the other rows.
        first_counts: The rows of each stratum in the first phase.
        counts: Those in the second.
    """

    strata: Factor
    first_counts: AnyArray
    counts: AnyArray


@pytree
class Volunteers:
    """A nonprobability sample.

    Attributes:
        indicator: Its flag.
        rows: Its rows.
        probability: Each one's chance of taking part. It is zero until a step has fitted it.
        reference: The layout of the other rows, in which these are padding.
    """

    indicator: Indicator = static()
    rows: AnyArray
    probability: AnyArray
    reference: "Layout"


@pytree
class Layout:
    """The structure of a sample.

    Attributes:
        weights: The design weights, over both phases.
        strata: The first-stage stratum of each row. It is missing in rows of padding.
        stages: The stages that add variance. The first is always there.
        inclusion: Each row's first-phase probability, as far as the design declares it: the
            product of the stages' fractions. It is None with replacement.
        joint: The joint inclusion probabilities, if any.
        phase2: The second phase, if any.
        formula: "stages", "poisson", "yates_grundy" or "horvitz_thompson".
        lonely_psu: As in `Design`.
        weights_name: The column of weights, for messages.
        volunteers: The nonprobability sample, if any. In the fields above it is a last stratum,
            drawn with replacement, which is how replicates take it.
    """

    weights: AnyArray
    strata: Factor
    stages: tuple[Stage, ...]
    inclusion: AnyArray | None
    joint: AnyArray | None
    phase2: SecondPhase | None
    formula: str = static()
    lonely_psu: str = static()
    weights_name: str | None = static()
    volunteers: Volunteers | None = None

    @property
    def corrected(self) -> bool:
        """Whether the variance has a finite population correction, at any stage."""
        return self.inclusion is not None or len(self.stages) > 1


def bind(design: Design, columns: Columns, rows: int) -> tuple[Layout, tuple[Check, ...]]:
    """Lay `design` over `columns`.

    Faults in columns on the host are raised at once. Traced columns give checks.
    """
    binder = _Binder(design, columns, rows)
    flag = design.volunteers
    layout = binder.layout() if flag is None else binder.with_volunteers(flag)
    return layout, tuple(binder.checks)


def _beside(reference: Layout, volunteers: Volunteers) -> Layout:
    """`reference` with one more stratum, in which each volunteer is a PSU."""
    first, rows = reference.stages[0], volunteers.rows
    xp, last = namespace(rows, *jax.tree.leaves(first)), reference.strata.size
    strata = xp.where(rows, last, xp.where(reference.strata.missing, -1, reference.strata.codes))
    strata, units = strata.astype(np.int32), first.units
    parents = strata
    if units is not None:
        room = int(rows.sum()) if on_host(rows) else len(rows)
        codes = xp.where(units.missing, -1, units.codes)
        codes = xp.where(rows, units.size + xp.cumsum(rows) - 1, codes)
        units = Factor(codes.astype(np.int32), units.size + room)
        own = xp.where(np.arange(room) < rows.sum(), last, -1)
        parents = xp.concatenate([first.parents.codes, own]).astype(np.int32)
    ends = zip((first.counts, first.fraction, first.reach), (rows.sum(), 0, 1), strict=True)
    stage = Stage(units, Factor(parents, last + 1), *(xp.append(a, b) for a, b in ends))
    return replace(
        reference,
        weights=reference.weights + rows,
        strata=Factor(strata, (*reference.strata.levels, "volunteers")),
        stages=(stage, *reference.stages[1:]),
        volunteers=volunteers,
    )


class _Binder:
    def __init__(self, design: Design, columns: Columns, rows: int) -> None:
        self.design, self.columns, self.rows = design, columns, rows
        self.checks: list[Check] = []
        self.sampled: AnyArray | None = None
        if design.sampled is not None:
            self.sampled = self.real_rows(design.sampled)

    def layout(self) -> Layout:
        design = self.design
        strata = self.groups(as_names(design.strata, "strata"))
        weights = None if design.weights is None else self.weights(design.weights)
        stages, inclusion = self.stages(strata)
        joint, formula = None, "stages"
        if design.joint_probabilities is not None:
            joint, formula = self.joint(), design.pps_variance
            inclusion = joint.diagonal()
        elif design.poisson and weights is not None:
            self.require(
                (weights > 0) & (weights < 1 - 1e-6),
                f"A Poisson weight is 1 / probability, but {design.weights!r} is below 1 in "
                "{rows}. Give the weights without rescaling them.",
            )
            inclusion, formula = 1 / namespace(weights).maximum(weights, 1), "poisson"
        if weights is None:
            if inclusion is None and design.fpc:
                raise InputError(
                    "Weights follow from fpc only if each stage has one. Give weights."
                )
            if inclusion is not None:
                self.require(
                    inclusion == 0,
                    "No weight follows from the infinite fpc in {rows}. Give weights.",
                )
            weights = np.ones(self.rows) if inclusion is None else 1 / inclusion
            weights = self.padded(weights, 0)
        inclusion = None if inclusion is None else self.padded(inclusion, 0)
        phase2 = self.second_phase()
        if phase2 is not None:
            ratio = phase2.first_counts.astype(float) / phase2.counts.clip(1)
            weights = weights * phase2.strata.expand(ratio)
        options = formula, design.lonely_psu, design.weights
        return Layout(weights, strata, stages, inclusion, joint, phase2, *options)

    def with_volunteers(self, flag: Indicator) -> Layout:
        real, name = self.padded(np.ones(self.rows, bool), False), self.design.weights
        rows = self.indicator(flag, real) & real
        self.sampled = real & ~rows
        if name is not None:
            given = self.columns.numbers(name)
            self.require(
                rows & (given == given) & (given != 0) & (given != 1),
                f"Volunteers have no design weight, but {name!r} gives one in {{rows}}. Make it "
                "missing or 1 there. A step such as nr.volunteer_propensity finds their weights.",
            )
            rows = rows & (given != 0)
        self.require(~rows.any(), f"volunteers={flag!r} is true in no row. Check the column.")
        reference = self.layout()
        return _beside(reference, Volunteers(flag, rows, np.zeros(self.rows), reference))

    def real_rows(self, sampled: Indicator) -> AnyArray:
        if sampled == self.design.weights:
            return self.columns.numbers(indicator_name(sampled)) != 0
        real = self.indicator(sampled, np.ones(self.rows, bool))
        self.require(~real.any(), f"sampled={sampled!r} is false in every row. Check the column.")
        return real

    def indicator(self, indicator: Indicator, rows: AnyArray) -> AnyArray:
        values, checks = read_indicator(indicator, self.columns[indicator_name(indicator)], rows)
        for check in checks:
            self.add(check)
        return values

    def padded(self, values: AnyArray, filling: Any) -> AnyArray:
        """`values`, with `filling` in the rows of padding."""
        if self.sampled is None:
            return values
        return namespace(self.sampled, values).where(self.sampled, values, filling)

    def unpadded(self, factor: Factor) -> Factor:
        return factor if self.sampled is None else factor.only(self.sampled)

    def require(self, failed: AnyArray, message: str, labels: Sequence[Any] | None = None) -> None:
        self.add(Check(failed, message, labels))

    def add(self, check: Check) -> None:
        if not on_host(check.failed):
            self.checks.append(check)
        elif np.any(check.failed):
            raise check.error()

    def factor(self, name: str) -> Factor:
        factor = self.columns.factor(name)
        self.require(
            self.padded(factor.missing, False),
            f"The design column {name!r} is missing in {{rows}}. Every row needs a label.",
        )
        return self.unpadded(factor)

    def groups(self, names: Sequence[str]) -> Factor:
        return self.unpadded(combine(names, [self.factor(name) for name in names], self.rows))

    def weights(self, name: str) -> AnyArray:
        weights = self.padded(self.columns.numbers(name), 0)
        if on_host(weights) and weights.min() >= 0 and 0 < weights.max() < np.inf:
            return weights
        self.require(
            ~namespace(weights).isfinite(weights),
            f"The weights {name!r} are missing or infinite in {{rows}}. Give every row a weight; "
            "zero leaves a row out of the estimate.",
        )
        self.require(
            weights < 0,
            f"The weights {name!r} are negative in {{rows}}. They must be zero or more.",
        )
        if self.design.volunteers is None:
            message = f"The weights {name!r} are all zero. Check the column."
            self.require((weights == 0).all(), message)
        return weights

    def stages(self, strata: Factor) -> tuple[tuple[Stage, ...], AnyArray | None]:
        """The stages down to the first drawn with replacement, and each row's probability."""
        clusters, fpc = as_names(self.design.clusters, "clusters"), as_names(self.design.fpc, "fpc")
        stages: list[Stage] = []
        parents, inclusion = strata, np.ones(self.rows)
        for depth in range(max(len(clusters), len(fpc), 1)):
            units = self.nested(parents, clusters[depth]) if depth < len(clusters) else None
            counts_column = fpc[depth] if depth < len(fpc) else None
            stage = self.stage(depth, parents, units, counts_column, inclusion)
            # Labels of PSUs stay out of the compiled program, so that new data reuse it.
            anonymous = None if units is None else Factor(units.codes, units.size)
            unit_parents = Factor(stage.parents.codes, parents.size)
            stages.append(Stage(anonymous, unit_parents, stage.counts, stage.fraction, stage.reach))
            if counts_column is None:
                return tuple(stages), None
            inclusion = self.padded(inclusion * parents.expand(stage.fraction), 1)
            parents = parents if units is None else units
        return tuple(stages), inclusion

    def nested(self, parents: Factor, name: str) -> Factor:
        """The units that `name` labels, told apart by parent."""
        own = self.factor(name)
        if parents.size == 1:
            return own
        if not on_host(parents.codes, own.codes):
            require_memory((parents.size, own.size), f"Nesting {name!r}", "Give constant labels")
            return cross([parents, own], labelled=False)
        keys = parents.codes.astype(np.int64) * own.size + own.codes
        keys = self.padded(keys, keys.max())  # a unit that exists
        if parents.size * own.size <= 4 * self.rows:  # a table is much faster than sorting
            used = np.zeros(parents.size * own.size, bool)
            used[keys] = True
            pairs, codes = np.flatnonzero(used), (np.cumsum(used, dtype=np.int32) - 1)[keys]
        else:
            pairs, codes = np.unique(keys, return_inverse=True)
        outer, inner = (part.tolist() for part in np.divmod(pairs, own.size))
        labels = [(parents.levels[a], own.levels[b]) for a, b in zip(outer, inner, strict=True)]
        return self.unpadded(Factor(codes.astype(np.int32), tuple(labels)))

    def stage(
        self, depth: int, parents: Factor, units: Factor | None, fpc: str | None, reach: AnyArray
    ) -> Stage:
        unit_parents = parents
        if units is not None:
            largest = units.max(parents.codes)
            codes = namespace(largest).maximum(largest, -1).astype(np.int32)
            unit_parents = Factor(codes, parents.levels)
        counts = unit_parents.count(~unit_parents.missing)
        parent = "stratum {levels}" if depth == 0 else f"stage-{depth} unit {{levels}}"
        if depth == 0 and not self.design.strata:
            parent = "the sample"
        fraction = counts.astype(float) * 0
        if fpc is not None:
            fraction = self.fraction(fpc, parents, counts, parent)
        by_stages = self.design.joint_probabilities is None and not self.design.poisson
        if self.design.lonely_psu == "raise" and by_stages:
            self.require(
                (counts == 1) & (fraction < 1),
                f"There is only one {'PSU' if depth == 0 else 'unit'} in {parent}, so its "
                "variance cannot be estimated. Merge it with another, or set "
                'Design(lonely_psu=) to "adjust", "average" or "certainty".',
                parents.levels,
            )
        largest_reach = parents.max(reach)
        reach = namespace(largest_reach).maximum(largest_reach, 0)
        return Stage(units, unit_parents, counts, fraction, reach)

    def fraction(self, name: str, parents: Factor, counts: AnyArray, parent: str) -> AnyArray:
        column = self.columns.numbers(name)
        self.require(
            self.padded(column != column, False),
            f"The fpc {name!r} is missing in {{rows}}. Give every row its population count.",
        )
        population, drawn = parents.max(column), counts > 0
        self.require(
            drawn & (population != -parents.max(-column)),
            f"The fpc {name!r} varies within {parent}. It must be one population count there.",
            parents.levels,
        )
        self.require(
            drawn & (population < counts),
            f"The fpc {name!r} is below the number of sampled units in {parent}. Give population "
            "counts, not sampling fractions.",
            parents.levels,
        )
        return counts / namespace(drawn, population).where(drawn, population, 1)

    def joint(self) -> AnyArray:
        joint = self.design.joint_probabilities
        joint = np.asarray(joint, float) if on_host(joint) else joint
        if self.design.volunteers is not None and on_host(self.sampled):
            reference = np.asarray(self.sampled)
            if joint.shape == (reference.sum(),) * 2:
                place = np.maximum(np.cumsum(reference) - 1, 0)
                joint = joint[np.ix_(place, place)]
        require_shape(
            joint,
            (self.rows, self.rows),
            f"joint_probabilities has shape {{shape}}, but there are {self.rows} rows. Give a "
            "square matrix in row order.",
        )
        if self.sampled is not None:  # as if certain to be drawn, which adds no variance
            xp, own = namespace(joint, self.sampled), self.padded(joint.diagonal(), 1)
            joint = xp.where(xp.outer(self.sampled, self.sampled), joint, xp.outer(own, own))
        bound = joint.diagonal()[:, None] * (1 + 1e-6)
        proper = (joint > 0) & (joint <= bound) & (bound <= 1 + 2e-6)
        self.require(
            ~(proper & (abs(joint - joint.T) <= 1e-6 * joint)).all(axis=1),
            "joint_probabilities is not valid in {rows}. It must be symmetric and positive, with "
            "each row's own probability, its largest entry, on the diagonal.",
        )
        return joint

    def second_phase(self) -> SecondPhase | None:
        phase2 = self.design.phase2
        if phase2 is None:
            return None
        everyone = self.padded(np.ones(self.rows, bool), False)
        selected = everyone & self.indicator(phase2, everyone)
        strata = self.groups(as_names(self.design.phase2_strata, "phase2_strata"))
        first_counts, counts = strata.count(everyone), strata.count(selected)
        self.require(
            (counts < 2) & (counts < first_counts),
            "The second phase has fewer than two rows in stratum {levels}. Merge it with another.",
            strata.levels,
        )
        return SecondPhase(strata.only(selected), first_counts, counts)
