"""How far an estimate could differ with the value that a fractionally imputed row really has.

An fpc removes that from the variance. For a row it is sum(f (z - sum(f z))^2) over its copies,
with f their fractions and z the estimate's derivative in f. So each fraction is multiplied by one
plus a shift, in which the derivative is f z. Only the chain's last split is shifted, since its
copies hold all the items together.

Where response counts as fixed, all this does nothing.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from nrjax._data.copies import repeated
from nrjax._data.design import Indicator
from nrjax._data.draws import Draw, JointDraws
from nrjax._data.probe import branch_shift, shift_names
from nrjax._data.record import Response
from nrjax._data.sample import Sample
from nrjax._data.splitting import copies_of, scaled
from nrjax._numerics import divide, root


class SpreadNeeded(Exception):
    """Tells the variance the name and the width of a shift to add, and to start again."""


def _name(drawn: Sequence[str], count: int) -> str:
    return "\0".join([drawn[-1], "spread", str(count), *drawn[:-1]])


def require_spread(sample: Sample, drawn: Sequence[str], count: int) -> None:
    """Ask for the shift of `count` copies of the columns `drawn`. Only a step knows that number."""
    shifts, name = sample.probe.shifts, _name(drawn, count)
    if shifts is not None and name not in shifts:
        raise SpreadNeeded(name, count)


def with_spread_probed(sample: Sample, draw: Callable[[], Draw]) -> Sample:
    """The sample with its fractions shifted by zero, and the latest `draw` in its log."""
    if sample.probe.shifts is None:
        return sample
    copies = copies_of(sample)
    name = _name(copies.drawn, copies.count)
    ones, splits = 1 + sample.probe.shifts[name], dict(sample.log.splits)
    earlier = () if copies.spread is None else splits.pop(copies.spread).draws
    splits[name] = JointDraws(copies.fractions, (*earlier, draw()))
    sample = replace(sample, log=replace(sample.log, splits=splits))
    return scaled(replace(sample, copies=replace(copies, probed=ones, spread=name)), ones)


def without_spread_probed(sample: Sample) -> Sample:
    """The reverse, for a step that will split the rows further."""
    if (copies := sample.copies) is None or copies.probed is None:
        return sample
    return scaled(replace(sample, copies=replace(copies, probed=None)), 1 / copies.probed)


def with_own_shifts(sample: Sample, indicators: Iterable[Indicator], branch: int) -> Sample:
    """The sample for a `branch` that may impute for these responses by another model.

    Two models of one item have different residuals, so the variance must tell them apart.
    """
    for indicator in indicators:
        shifts, names = sample.probe.shifts, shift_names(indicator)
        assert shifts is not None
        if (name := branch_shift(indicator, branch)) not in shifts:
            raise SpreadNeeded(name, len(names))
        own = repeated(dict(zip(names, shifts[name].T, strict=True)), copies_of(sample).count)
        sample = replace(sample, probe=replace(sample.probe, shifts=shifts | own))
    return sample


def spread_effects(
    sample: Sample, response: Response, gradients: dict[str, Array]
) -> Iterator[tuple[JointDraws, Array]]:
    """The splits that end with `response`, and sqrt(f) (z - sum(f z)): rows, statistics, copies."""
    for name, split in sample.log.splits.items():
        if name.startswith(f"{response.completed}\0spread\0"):
            roots, fz = root(split.fractions)[:, None], gradients[name]
            yield split, divide(fz, roots) - roots * jnp.sum(fz, axis=2, keepdims=True)
