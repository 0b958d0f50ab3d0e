"""Population covariances and correlations."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from nrjax._chain.fit import Estimator, Fit, Labels
from nrjax._chain.links import Estimand
from nrjax._chain.reading import Reading
from nrjax._data.design import Names, as_name, as_names
from nrjax._data.headcount import people
from nrjax._data.reuse import settled
from nrjax._data.sample import Sample
from nrjax._errors import InputError
from nrjax._estimands.domains import Domains, Scope, Where
from nrjax._numerics import divide
from nrjax._pytree import naming, pytree


@pytree
class Covariance(Estimand):
    columns: tuple[str, ...] = naming()
    scope: Scope = naming()

    def __call__(self, sample: Sample) -> Fit:
        sample, domains, moments = _central_moments(sample, self.columns, self.scope, "covariance")
        n = settled(sample, "n", lambda: jnp.round(domains.groups.sum(people(sample))))
        domains = domains.fail_if(
            n < 2, f"covariance: there is only one row{domains.place}. Widen the domain."
        )
        value = moments * divide(n, n - 1)[:, None, None]
        terms = Labels(("term", "with"), tuple(itertools.product(self.columns, repeat=2)))
        fit = domains.fit(sample.record("covariance", n=n), value, terms)
        return replace(fit, reading=Reading("summary"))


@pytree
class Correlation(Estimand):
    columns: tuple[str, str] = naming()
    scope: Scope = naming()

    def __call__(self, sample: Sample) -> Fit:
        sample, domains, moments = _central_moments(sample, self.columns, self.scope, "correlation")
        variances = moments[:, 0, 0], moments[:, 1, 1]
        for name, variance in zip(self.columns, variances, strict=True):
            domains = domains.fail_if(
                variance <= 0,
                f"correlation: {name!r} does not vary{domains.place}. Widen the domain.",
            )
        first, second = (lax.rsqrt(jnp.where(v > 0, v, 1)) for v in variances)
        terms = Labels.of("term", [" with ".join(self.columns)])
        return domains.fit(sample, moments[:, 0, 1] * first * second, terms)


def _central_moments(
    sample: Sample, columns: Sequence[str], scope: Scope, name: str
) -> tuple[Sample, Domains, Array]:
    """In each domain, the weighted means of the products of deviations."""
    sample, domains = scope.open(sample, name)
    sample = domains.not_linear_in(domains.require_observed(sample, columns), columns)
    groups, weights = domains.groups, jnp.asarray(sample.weights)
    size = groups.sum(weights)
    domains = domains.fail_if(
        size == 0,
        f"{name}: the total of the weights is zero{domains.place}. Look for negative weights.",
    )
    shares = divide(weights, groups.expand(size))

    def deviations(values: Array) -> Array:
        # Taking one of a domain's own values away first leaves a constant exactly zero.
        largest = groups.max(lax.stop_gradient(jnp.where(domains.rows, values, -jnp.inf)))
        values = jnp.where(domains.rows, values - groups.expand(largest), 0)
        return values - groups.expand(groups.sum(shares * values))

    centered = jnp.stack([deviations(sample.numbers(c, fill=0)) for c in columns], axis=1)
    products = centered[:, :, None] * centered[:, None, :]
    return sample, domains, groups.sum(shares[:, None, None] * products)


def covariance(columns: str | Sequence[str], *, by: Names = None, where: Where = None) -> Estimator:
    """The population's covariance matrix of some columns, with their variances on its diagonal.

    It is n / (n - 1) times the weighted mean of the products of deviations, for n rows in use.

    Args:
        columns: Numeric columns. They make the value's last two axes.
        by, where: As in `mean`.

    Example:
        >>> spread = nr.covariance(["age", "last_year"], by="sex")
    """
    names = as_names(columns, "columns")
    if not names:
        raise InputError("covariance needs at least one column.")
    return Covariance(names, Scope.of(by, where))


def correlation(a: str, b: str, *, by: Names = None, where: Where = None) -> Estimator:
    """Pearson's correlation of two columns in the population. `by` and `where` are as in `mean`."""
    return Correlation((as_name(a, "a"), as_name(b, "b")), Scope.of(by, where))
