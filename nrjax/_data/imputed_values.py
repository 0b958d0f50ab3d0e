"""Which values of a column are imputed, and the warning for an estimate that is not linear in them.

A conditional mean stands in for a value only in sums of that value. Anything else needs its spread.
"""

import functools
import operator
from collections.abc import Iterable
from dataclasses import replace

import jax.numpy as jnp
from jax import Array

from nrjax._data.check import WARNING, Check
from nrjax._data.log import Log
from nrjax._data.record import Response
from nrjax._data.sample import Sample
from nrjax._errors import listing


def imputations_behind(log: Log, names: Iterable[str]) -> list[Response]:
    """The imputations of these columns, and of those that they were computed from."""
    columns = set(names)
    columns = columns.union(*(o.sources for name in columns if (o := log.origin(name))))
    return [response for response in log.responses if response.completed in columns]


def imputed_rows(log: Log, names: Iterable[str], *, by_means: bool = False) -> Array | None:
    """The rows in which some of these columns rests on an imputed value, if any step imputed."""
    behind = imputations_behind(log, names)
    rows = [response.absent for response in behind if response.by_means or not by_means]
    return functools.reduce(operator.or_, rows) if rows else None


def using(
    sample: Sample, names: Iterable[str], others: Iterable[str], estimand: str, rows: Array
) -> Sample:
    """Note that an estimand sums the columns `names` over `rows`, which `others` mark."""
    names = list(names)
    for name in dict.fromkeys([*names, *others]):
        if name in sample.log.curved:
            imputed = imputed_rows(sample.log, [name], by_means=True)
            met = name not in names or imputed is None or jnp.any(imputed & rows)
            route = f", through {name!r}"
            sample = _warned(sample, sample.log.curved[name] & met, estimand, [name], route)
    used = [response.completed for response in imputations_behind(sample.log, names)]
    return replace(sample, log=sample.log.with_use(filter(None, used)).relying_on(names, "terms"))


def warn_if_curved(
    sample: Sample,
    names: Iterable[str],
    estimand: str,
    rows: Array,
    curved: Array | bool = True,
    *,
    about_result: bool = True,
) -> Sample:
    """Warn if an estimand that is `curved` in these columns meets conditional means in `rows`."""
    names = list(names)
    imputed = imputed_rows(sample.log, names, by_means=True)
    if imputed is None:
        return sample
    return _warned(sample, jnp.any(imputed & rows) & curved, estimand, names, "", about_result)


def _warned(
    sample: Sample,
    failed: Array,
    estimand: str,
    names: list[str],
    route: str,
    about_result: bool = True,
) -> Sample:
    columns = [r.completed for r in imputations_behind(sample.log, names) if r.by_means]
    message = (
        f"{estimand}: the estimate is not linear in the imputed values of {listing(columns)}"
        f"{route}. They are conditional means, with less spread than real values, so it is biased, "
        "and no standard error allows for that. Use nr.impute_fractional or nr.impute_hot_deck, "
        "which keep the spread."
    )
    return sample.with_checks(Check(failed, message, status=WARNING, about_result=about_result))
