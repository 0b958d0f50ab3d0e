"""Hadamard matrices, from the constructions of Sylvester and Paley and their products."""

import functools
import itertools
import math
from collections.abc import Callable

import numpy as np

from nrjax._data.limits import require_memory
from nrjax._errors import as_count

_ORDER_TWO = np.array([[1, 1], [1, -1]], np.int8)


def hadamard(order: int) -> np.ndarray:
    """The smallest Hadamard matrix that can be built with at least `order` rows.

    Its entries are 1 and -1, its columns are orthogonal, and its first row and column are all
    ones. The other columns balance one stratum each, so 66 strata need `hadamard(67)`, of order
    68. The first orders that are skipped, though multiples of four, are 92, 116, 156 and 172.

    The constructions are Sylvester's, Paley's two over any finite field, and Kronecker products.
    They reach all but 15 of the multiples of four up to 400.
    """
    order = as_count(order, "order", 1)
    require_memory((order, order), "The Hadamard matrix", "Ask for fewer replicates")
    matrix = next(filter(None, map(_construction, itertools.count(order))))()
    matrix = matrix * matrix[:, :1]
    return (matrix * matrix[:1]).astype(int)


@functools.cache
def _construction(order: int) -> Callable[[], np.ndarray] | None:
    if order <= 2:
        return lambda: _ORDER_TWO[:order, :order]
    if order % 4:
        return None
    for factor in range(2, math.isqrt(order) + 1):
        if order % factor == 0:
            outer, inner = _construction(factor), _construction(order // factor)
            if outer and inner:
                return functools.partial(_kronecker, outer, inner)
    if _prime_power(order - 1):
        return lambda: _conference(order - 1) + np.eye(order, dtype=np.int8)
    if order % 8 == 4 and _prime_power(order // 2 - 1):
        return lambda: _second_paley(order // 2 - 1)
    return None


def _kronecker(outer: Callable[[], np.ndarray], inner: Callable[[], np.ndarray]) -> np.ndarray:
    return np.kron(outer(), inner())


def _second_paley(size: int) -> np.ndarray:
    diagonal = np.kron(np.eye(size + 1, dtype=np.int8), np.array([[1, -1], [-1, -1]], np.int8))
    return np.kron(_conference(size), _ORDER_TWO) + diagonal


def _prime_power(number: int) -> tuple[int, int] | None:
    """The prime and the exponent, if `number` is a power of a prime."""
    prime = next((d for d in range(2, math.isqrt(number) + 1) if number % d == 0), number)
    exponent = round(math.log(number, prime))
    return (prime, exponent) if prime**exponent == number else None


def _conference(size: int) -> np.ndarray:
    """Whether a - b is a square, for all a and b in the field of `size` elements, with a border.

    An element is a polynomial, numbered by reading its coefficients as digits.
    """
    prime, degree = _prime_power(size) or (size, 1)
    places = prime ** np.arange(degree, dtype=np.int32)
    digits = np.arange(size, dtype=np.int32)[:, None] // places % prime
    differences = sum(
        (digit[:, None] - digit) % prime * place
        for digit, place in zip(digits.T, places, strict=True)
    )
    character = np.zeros(size, np.int8)
    character[_powers_of_generator(digits, places, prime)] = np.resize([1, -1], size - 1)
    matrix = np.zeros((size + 1, size + 1), np.int8)
    matrix[0, 1:], matrix[1:, 0] = 1, 1 if size % 4 == 1 else -1
    matrix[1:, 1:] = character[differences]
    return matrix


def _powers_of_generator(digits: np.ndarray, places: np.ndarray, prime: int) -> list[int]:
    """1, x, x^2 and so on, modulo a polynomial for which they are all the nonzero elements."""
    shifted = np.pad(digits[:, :-1], ((0, 0), (1, 0)))
    # `remainder` is the value of x^degree. A constant term makes multiplication by x invertible.
    for remainder in digits[digits[:, 0] != 0]:
        times_x = ((shifted + digits[:, -1:] * remainder) % prime @ places).tolist()
        powers = [1]
        while times_x[powers[-1]] != 1:
            powers.append(times_x[powers[-1]])
        if len(powers) == len(digits) - 1:
            return powers
    raise AssertionError("Every finite field has a primitive polynomial.")
