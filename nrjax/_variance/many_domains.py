"""The Taylor variance of many domains, without a matrix of rows by numbers.

A row moves its own domain's numbers directly, and all the others through the steps' few parameters.
So the gradients are S + U B', where S has entries in a row's own domain alone and U has a column
for each parameter. With Q for the variance formula, the covariance is

    S'QS + W B' + B W' + B (U'QU) B',  where W = S'QU.

S, U and B come from the chain's own pullback, cut at those parameters, and Q from the formula's own
gradient. S'QS needs only the sums of S by PSU and domain.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from nrjax._compile import Severed, parallel_map
from nrjax._data.crossing import DomainCells
from nrjax._data.design_variance import (
    Squares,
    as_squares,
    design_covariance,
    has_fixed_formula,
    weighted_squares,
)
from nrjax._data.factor import Factor
from nrjax._data.layout import Layout
from nrjax._data.limits import require_memory
from nrjax._variance.derivative import Derivative, Probes

# From the gradients in the shifts, rows by statistics, to a covariance.
ResponseTerm: TypeAlias = Callable[[dict[str, Array] | None], Array | float]


@dataclass(frozen=True)
class ManyDomains:
    """A derivative, taken apart.

    Attributes:
        pull_back: It takes the numbers and the parameters, and gives S c + U t and what arrives.
        numbers: Domains by terms: each one's place in the statistic.
        squares: The design's formula.
        response: The rest of the variance, to which each row adds by itself.
    """

    pull_back: Severed
    layout: Layout
    domains: Factor
    numbers: np.ndarray
    squares: list[Squares]
    response: ResponseTerm

    @classmethod
    def of(cls, derivative: Derivative, response: ResponseTerm) -> "ManyDomains | None":
        """None where this would save nothing, or the design's formula does not allow it."""
        fit = derivative.fit
        layout, count = fit.sample.layout, fit.statistic.size
        if fit.domains is None or fit.domain_of is None or not (squares := as_squares(layout)):
            return None
        if fit.sample.dtype != np.float64:  # the terms cancel, which costs digits
            return None
        if fit.sample.probe.spreads:  # their shifts are no vectors
            return None
        if np.ptp(np.bincount(fit.domain_of, minlength=fit.domains.size)):
            return None
        numbers = np.argsort(fit.domain_of, kind="stable").reshape(fit.domains.size, -1)
        pull_back = Severed.of(derivative.pull_back, fit.statistic, fit.sample.rows)
        passes = 3 * (pull_back.width + numbers.shape[1])
        if passes > count or pull_back.zero[0]:
            return None
        return cls(pull_back, layout, fit.domains, numbers, squares, response)

    def variances(self) -> tuple[Array, Array]:
        """The diagonal of the covariance, and whether the derivative has the form that it needs."""
        crossed = [
            (None if groups is None else DomainCells.of(groups, self.domains), coefficients)
            for groups, coefficients in self.squares
        ]

        def of_term(numbers: Array) -> tuple[Array, Array, Array]:
            direct, response, holds = self._direct(numbers)
            parts = [self.domains.sum(_row_products(direct, response))]
            for crossing, coefficients in crossed:
                if crossing is None:
                    parts.append(self.domains.sum(coefficients * direct[0] ** 2))
                else:
                    terms = (
                        crossing.groups.expand(coefficients) * crossing.cells.sum(direct[0]) ** 2
                    )
                    parts.append(crossing.domains.sum(terms))
            return sum(parts), sum(map(jnp.abs, parts)), holds  # type: ignore[return-value]

        *by_term, holds = lax.map(of_term, self.numbers.T)
        direct, magnitude = (self._in_order(part.T) for part in by_term)
        left, right = self._through_parameters()
        variances = direct + jnp.sum(left * right, axis=1)
        variances = jnp.where(_is_rounding(variances, magnitude), 0, variances)
        return variances, holds.all() & has_fixed_formula(self.layout)

    def covariance(self) -> tuple[Array, Array]:
        """The same for the whole matrix."""
        count, numbers = self.numbers.size, jnp.asarray(self.numbers)
        require_memory((count, count), "The covariance", "Ask for fewer domains")
        direct, response, holds = lax.map(self._direct, numbers.T)
        by_row = sum(c for groups, c in self.squares if groups is None) * jnp.ones_like(
            direct[0][0]
        )

        def with_every_term(term: tuple[Probes, Probes]) -> Array:
            (influence, _), applied = term
            products = jax.vmap(_row_products, (0, None))(direct, applied)
            return self.domains.sum((products + direct[0] * (by_row * influence)[None]).T)

        blocks = lax.map(with_every_term, (direct, response)).transpose(1, 0, 2)
        total = jnp.zeros((count, count), blocks.dtype)
        total = total.at[numbers[:, :, None], numbers[:, None, :]].set(blocks)
        magnitude = jnp.abs(jnp.diag(total))
        places, values = self.domains.expand(numbers), direct[0].T
        for groups, coefficients in self.squares:
            if groups is not None:
                what = "The totals by PSU and domain"
                require_memory((groups.size, count), what, "Ask for fewer domains")
                table = jnp.zeros((groups.size, count), values.dtype)
                table = table.at[jnp.asarray(groups.codes)[:, None], places].add(
                    jnp.where(groups.missing[:, None], 0, values)
                )
                part = weighted_squares(table, coefficients)
                total, magnitude = total + part, magnitude + jnp.abs(jnp.diag(part))
        left, right = self._through_parameters()
        total += left @ right.T
        known = _is_rounding(jnp.diag(total), magnitude)
        total = jnp.where(known[:, None] | known[None, :], 0, (total + total.T) / 2)
        return total, holds.all() & has_fixed_formula(self.layout)

    def _direct(self, numbers: Array) -> tuple[Probes, Probes, Array]:
        """S for one term of every domain, the response's Q times that, and whether S is as said.

        The domains share a pass. In a second each has a scale of its own, which must come back on
        its rows alone, and as its square in the variance of response.
        """
        exact = [-8, -4, -2, -1, 1, 2, 4, 8]  # they add no rounding error
        scales = np.random.default_rng(0).choice(exact, len(numbers)).astype(self._dtype)
        direct, scaled = (
            self.pull_back(self._zeros(self.numbers.size).at[numbers].set(values), self._none)[0]
            for values in (np.ones_like(scales), scales)
        )
        by_row, eps = self.domains.expand(scales), jnp.finfo(self._dtype).eps
        errors = jax.tree.map(lambda a, b: b - by_row * a, direct, scaled)
        holds = _row_products(errors, errors).sum() <= eps * _row_products(scaled, scaled).sum()

        variance = _of_one_column(lambda probes: self.response(probes[1]))
        response = jax.grad(lambda probes: variance(probes) / 2)(direct)
        expected = jnp.sum(by_row**2 * _row_products(direct, response))
        return direct, response, holds & (abs(variance(scaled) - expected) <= eps**0.5 * expected)

    def _through_parameters(self) -> tuple[Array, Array]:
        """Two matrices, numbers by parameters, whose product made symmetric is all but S'QS."""
        width, nothing = self.pull_back.width, self._zeros(self.numbers.size)
        if width == 0:
            return nothing[:, None], nothing[:, None]
        origin, to_sources = jax.vjp(lambda *a: self.pull_back(*a)[0], nothing, self._none)
        to_numbers = jax.vjp(lambda c: self.pull_back(c, self._none)[1], nothing)[1]
        variance = _of_one_column(
            lambda g: design_covariance(self.layout, g[0]) + self.response(g[1])
        )
        times_q = jax.linearize(jax.grad(lambda probes: variance(probes) / 2), origin)[1]

        def one(unit: Array) -> tuple[Array, ...]:
            column, arrived = self.pull_back(nothing, unit)
            return *to_sources(times_q(column)), *to_numbers(unit), arrived

        w, middle, a, onward = parallel_map(one, jnp.eye(width, dtype=self._dtype))
        # One step's parameters move those of the next, so B' = A + onward' B'.
        b = jax.scipy.linalg.solve_triangular(-onward.T, a, lower=True, unit_diagonal=True).T
        return 2 * w.T + b @ middle, b

    def _in_order(self, by_domain: Array) -> Array:
        return by_domain.ravel()[np.argsort(self.numbers.ravel())]

    @property
    def _dtype(self) -> np.dtype:
        return self.layout.weights.dtype

    @property
    def _none(self) -> Array:
        return self._zeros(self.pull_back.width)

    def _zeros(self, size: int) -> Array:
        return jnp.zeros(size, self._dtype)


def _of_one_column(formula: Callable[[Probes], Array | float]) -> Callable[[Probes], Array]:
    """The variance that `formula` gives for one gradient, in which None stands for zeros."""

    def variance(probes: Probes) -> Array:
        zeros = jnp.zeros_like(probes[0])
        shifts = probes[1] and {name: zeros if g is None else g for name, g in probes[1].items()}
        columns = jax.tree.map(lambda g: g[:, None], (probes[0], shifts))
        return jnp.sum(jnp.asarray(formula(columns), zeros.dtype))

    return variance


def _row_products(left: Probes, right: Probes) -> Array:
    """Each row's sum of products, over the probes."""
    return jax.tree.reduce(jnp.add, jax.tree.map(jnp.multiply, left, right))


def _is_rounding(variances: Array, magnitude: Array) -> Array:
    """For a total that was calibrated, the terms cancel to a little either side of zero."""
    eps = jnp.finfo(variances.dtype).eps
    return (variances >= -(eps**0.5) * magnitude) & (variances <= eps**0.75 * magnitude)
