"""Which values of a column are imputed, and the warning for an estimate that is not linear in them.

A conditional mean stands in for a value only in sums of that value. Anything else needs its spread.
"""

import functools
import math
import operator
from collections.abc import Iterable
from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from nrjax._data.check import WARNING, Check
from nrjax._data.factor import Factor
from nrjax._data.log import Log
from nrjax._data.record import Response
from nrjax._data.sample import Sample
from nrjax._errors import listing

_BY_CHANCE = math.log(1e-6)


def imputations_behind(log: Log, names: Iterable[str]) -> list[Response]:
    """The imputations of these columns, and of those that they were computed from."""
    columns = set(names)
    columns = columns.union(*(o.sources for name in columns if (o := log.origin(name))))
    return [response for response in log.responses if response.completed in columns]


def imputed_rows(log: Log, names: Iterable[str], *, by_means: bool = False) -> Array | None:
    """The rows in which some of these columns rests on an imputed value, if any step imputed."""
    behind = imputations_behind(log, names)
    rows = [r.eligible if r.augmented else r.absent for r in behind if r.by_means or not by_means]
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
    return noting_use(replace(sample, log=sample.log.relying_on(names, "terms")), names)


def noting_use(sample: Sample, names: Iterable[str]) -> Sample:
    """Note the imputations that an estimate of these columns rests on."""
    used = [response.completed for response in imputations_behind(sample.log, names)]
    return replace(sample, log=sample.log.with_use(filter(None, used)))


def warn_if_selected(
    sample: Sample, names: Iterable[str], estimand: str, domains: Factor, rows: Array
) -> Sample:
    """Warn of a doubly robust column's sum over respondents alone, unless chance explains that."""
    for response in (r for r in imputations_behind(sample.log, names) if r.augmented):
        inside = rows & response.eligible
        logs = jnp.log(jnp.where(inside, lax.stop_gradient(response.probability), 1))
        selected = (domains.count(inside & response.absent) == 0) & (domains.sum(logs) < _BY_CHANCE)
        message = (
            f"{estimand}: a domain holds only the respondents to {response.completed!r}, whose "
            "values doubly_robust has changed to make up for the others. To describe their own "
            "answers, leave that step out."
        )
        sample = sample.warn_if(jnp.any(selected), message)
    return sample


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
    behind = [r for r in imputations_behind(sample.log, names) if r.by_means]
    cause = "They are conditional means, with less spread than real values"
    if any(response.augmented for response in behind):
        cause = "doubly_robust has replaced every value by one that suits only sums"
    message = (
        f"{estimand}: the estimate is not linear in the imputed values of "
        f"{listing(r.completed for r in behind)}{route}. {cause}, so it is biased, and no standard "
        "error allows for that. Use nr.impute_fractional or nr.impute_hot_deck, which keep the "
        "spread."
    )
    return sample.with_checks(Check(failed, message, status=WARNING, about_result=about_result))
