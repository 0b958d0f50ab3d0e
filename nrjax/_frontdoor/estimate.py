"""Estimate from a data frame."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from nrjax._chain.fit import Estimator
from nrjax._chain.user import adopt
from nrjax._compile import lasting, signature
from nrjax._data.check import Check
from nrjax._data.columns import Columns
from nrjax._data.containers import Keyed, Tabular
from nrjax._data.design import Design, Names, as_names
from nrjax._data.limits import memory_limit
from nrjax._data.sample import Sample, bound_sample
from nrjax._errors import InputError
from nrjax._frontdoor import compiler
from nrjax._frontdoor.aliases import Aliases, run_unnamed
from nrjax._frontdoor.later import Later
from nrjax._frontdoor.padding import Padding
from nrjax._frontdoor.result import Result, finish, gather
from nrjax._frontdoor.session import computing_in, float_type, warn_of, without_internal_frames
from nrjax._frontdoor.suspects import that_matter
from nrjax._frontdoor.table import Table
from nrjax._pytree import PyTree
from nrjax._variance.companions import infer, least_needed
from nrjax._variance.design_effect import simple_random_variance
from nrjax._variance.inference import Inference, Needs, Variance
from nrjax._variance.kept import at_rest
from nrjax._variance.taylor import taylor

_LITTLE_WORK = 50_000  # rows, over all replicates


@without_internal_frames
def estimate(
    estimator: Estimator,
    data: Any,
    design: Design | None = None,
    variance: Variance | None = None,
    *,
    deff: bool = False,
    dtype: Any = None,
) -> Result:
    """An estimate with a standard error that accounts for every step.

    A named index serves as a column. SAS's 5.4e-79 is read as zero, and integers beyond 2^53 are
    exact as identifiers. Labels that differ only in case or spaces get a warning, and so do data
    that leave a step nothing to do. In the design's columns a likely code for a missing value
    always gets one, but a cluster may have any positive number.

    It warns whenever the estimand's equations are not linear in imputed conditional means. Your own
    `psi`, `loglik` and `compute` functions are tested along each imputed value's range.

    In a terminal, a variance that takes over two seconds shows its progress.

    Args:
        estimator: A chain, or an estimand by itself.
        data: A pandas, polars or pyarrow table, or a dict of arrays. It is never changed.
        design: By default, equal weights and rows drawn with replacement.
        variance: `nr.taylor()` by default, or a replication method.
        deff: Whether to compute design effects too.
        dtype: float64, the default whatever JAX's own setting is, or float32.

    Raises:
        InputError: The data or an argument cannot be used.
        SolveError: A step's equations have no solution that the solver could find.
    """
    dtype = float_type(dtype)
    with computing_in(dtype):
        estimator = as_estimator(estimator)
        sample, variance = load(estimator, data, design, as_variance(variance), dtype)
        result, checks = answer(estimator, variance, sample, deff)
    return finish(result, warn_of(checks))


def answer(
    estimator: Estimator,
    variance: Variance,
    sample: Sample,
    deff: bool,
    padding: Padding | None = None,
) -> tuple[Result, list[Check]]:
    """Compile and run, and raise the first failure. The checks that are left only warn.

    `padding` is that of the steps which were solved earlier, if any were.
    """
    padding = padding or Padding.of(estimator, variance, sample)
    function, needs = _with_design_effect if deff else _infer, least_needed(estimator)
    result, checks = _run(function, estimator, variance.needing(needs), sample, padding)
    lacking: tuple[Needs, ...] = ("cov",) if result._cov is None else ()
    if result._influence is None and result.replicates is None:
        lacking += ("influence",)
    if lacking:
        size = 8 * sample.rows * len(result.labels)
        if compiler.may_change(estimator) and size <= memory_limit():
            # By the time that they are read, a user's function may do something else.
            return _run(function, estimator, variance.needing("influence"), sample, padding)
        # The columns may be views of the user's own arrays, which can change before then.
        sample = replace(sample, columns=jax.tree.map(np.array, sample.columns))
        again = functools.partial(_again, variance, sample, padding)
        later = Later(again, estimator, lacking, sample.dtype, Later.numbers_of(result))
        result = replace(result, _later=later)
    return result, checks


def _again(
    variance: Variance, sample: Sample, padding: Padding, estimator: Estimator, needs: Needs
) -> Result:
    return _run(_infer, estimator, variance.needing(needs), sample, padding)[0]


def _run(
    function: Callable[..., tuple[Result, list[Check]]],
    estimator: Estimator,
    variance: Variance,
    sample: Sample,
    padding: Padding,
) -> tuple[Result, list[Check]]:
    sample = padding.added(sample)
    quick = is_little_work(sample, variance)
    result, checks = run_unnamed(function, estimator, variance, sample, quick=quick)
    checks = padding.removed_from_checks(checks)
    raise_first(checks, lambda *args: all_checks(_inference(*args)), estimator, variance, sample)
    return padding.removed_from_result(result), checks


@without_internal_frames
def prepare(
    estimator: Any, data: Any, design: Design | None = None, *, keep: Names = None
) -> Sample:
    """The `Sample` that an estimator or a step needs from `data`, for use at the pure level.

    It holds the columns that are read and those in `keep`, in the caller's precision.
    """
    estimator = as_estimator(estimator)
    sample = load(estimator, data, design, taylor(), compiler.precision(), as_names(keep, "keep"))[
        0
    ]
    warn_of(sample.log.checks)
    return sample


def as_estimator(estimator: Any) -> Any:
    """The `estimator` argument, with the usual slips named."""
    if isinstance(estimator, list | tuple):
        raise InputError("The steps are in a list. Join them with nr.chain(step, ...).")
    if not callable(estimator) and isinstance(estimator, Keyed | Tabular):
        raise InputError("The estimator comes first, then the data: nr.estimate(estimator, data).")
    return adopt(estimator, "The estimator")


def as_variance(variance: Variance | None) -> Variance:
    """The `variance=` argument."""
    if variance is not None and not isinstance(variance, Variance):
        raise InputError(f"variance must be a method such as nr.taylor(), not {variance!r}.")
    return taylor() if variance is None else variance


def load(
    estimator: Any,
    data: Any,
    design: Design | None,
    variance: Variance,
    dtype: Any,
    keep: tuple[str, ...] = (),
) -> tuple[Sample, Variance]:
    """Read what `estimator` needs, and bind the design and the variance method on the host."""
    return load_table(estimator, Table(data, design), variance, dtype, keep)


def load_table(
    estimator: Any,
    table: Table,
    variance: Variance,
    dtype: Any,
    keep: tuple[str, ...] = (),
) -> tuple[Sample, Variance]:
    """`load`, from a table that nothing has read yet."""
    sample = bound_sample(table.columns, table.design, table.rows, dtype)
    of_design = table.read
    variance = variance.bind(sample)
    sample = replace(sample, columns=Columns({}, {}))
    return with_columns_read(estimator, table, sample, keep, of_design), variance


def with_columns_read(
    estimator: Any,
    table: Table,
    sample: Sample,
    keep: tuple[str, ...] = (),
    of_design: tuple[str, ...] = (),
) -> Sample:
    """`sample` with the columns that `estimator` reads too, and any doubts about them."""

    def trace(columns: Columns) -> None:
        # Tracing shows which columns are read, so that no step has to declare them.
        jax.eval_shape(
            lambda: jax.tree.leaves(at_rest(estimator)(replace(sample, columns=columns)))
        )

    aliases = Aliases.of(estimator, table.names)
    volunteers = sample.layout.volunteers and sample.layout.volunteers.indicator
    key = "read", signature(aliases.hidden(estimator)), table.names, volunteers
    read = lasting(
        None if compiler.may_change(estimator) else key,
        lambda: [tuple(map(aliases.placeholder, part)) for part in table.read_by(trace)],
    )
    names, coded = aliases.restored(read)
    held = sample.columns
    sample = replace(
        sample, columns=table.select((*held.data, *names, *keep), (*held.codings, *coded))
    )
    suspects = table.suspects(of_design)
    suspects += that_matter(
        table.suspects(n for n in names if n not in of_design), estimator, sample
    )
    doubts = *(suspect.check() for suspect in suspects), *table.misspellings(of_design + names)
    return sample.with_checks(*doubts)


def is_little_work(sample: Sample, variance: Variance) -> bool:
    """Whether compilation is nearly all of the wait."""
    return sample.rows * variance.passes(sample.rows) <= _LITTLE_WORK


def all_checks(inference: Inference) -> tuple[Check, ...]:
    """The checks of an estimate, and then those of its variance."""
    return inference.fit.sample.log.checks + inference.checks


def without_evidence(checks: Sequence[Check]) -> list[Check]:
    """Checks that cost nothing to return from a compiled function, and can be stored with it."""
    return [
        check if check.evidence is None else replace(check, evidence=None, explain=_withheld)
        for check in checks
    ]


def _withheld(_: None) -> None:
    """Stands for an explanation that needs its evidence."""


def raise_first(
    checks: Sequence[Check], recompute: Callable[..., Sequence[Check]], *args: PyTree
) -> None:
    """Raise the first failure, getting its evidence from `recompute(*args)` if it has any."""
    fatal = [i for i, check in enumerate(checks) if check.status != 0 and np.any(check.failed)]
    if not fatal:
        return
    check = checks[fatal[0]]
    if check.explain is not None:
        full = compiler.run(
            lambda *args: replace(recompute(*args)[fatal[0]], failed=None, status=None),
            *args,
            quick=True,
        )
        check = replace(check, evidence=full.evidence, explain=full.explain)
    raise check.error()


def _inference(estimator: Estimator, variance: Variance, sample: Sample) -> Inference:
    return infer(variance, estimator, sample)


def _infer(estimator: Estimator, variance: Variance, sample: Sample) -> tuple[Result, list[Check]]:
    inference = infer(variance, estimator, sample)
    return gather(inference), without_evidence(all_checks(inference))


def _with_design_effect(
    estimator: Estimator, variance: Variance, sample: Sample
) -> tuple[Result, list[Check]]:
    inference = infer(variance, estimator, sample)
    baseline = simple_random_variance(estimator, inference.fit)
    result = gather(inference, deff=inference.statistic_se**2 / baseline)
    return result, without_evidence(all_checks(inference))
