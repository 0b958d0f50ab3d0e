"""One fit as one vector on the device, and many such vectors as `Replicates` on the host."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from nrjax._data.check import Check, first_failure
from nrjax._frontdoor.estimate import all_checks
from nrjax._frontdoor.intervals import IMPOSSIBLE_LIMITS, critical_value, passes_0_or_1
from nrjax._simulation.reasons import BITS, Reason, Warned, as_words, in_general
from nrjax._simulation.replicates import KEPT_LEVELS, Replicates
from nrjax._variance.inference import Inference, student_quantile, woodruff_interval


@dataclass(frozen=True)
class Packing:
    """A vector holds values, standard errors, df, any extras, words of warnings, and the status.

    Attributes:
        numbers: How many the estimate has.
        extras: What the host needs for their intervals: the people in a share's "base", a
            quantile's "limits", or whether a mean is "binary".
        messages: The warning that each bit of the words stands for.
        if_impossible: That of a binary mean whose interval passes 0 or 1, which the host finds.
    """

    numbers: int
    extras: Literal["base", "limits", "binary"] | None
    messages: tuple[str, ...]
    if_impossible: str


def pack(inference: Inference) -> tuple[Packing, list[Array]]:
    """The parts of the vector."""
    fit, checks = inference.fit, all_checks(inference)
    parts = [ravel_pytree(part)[0] for part in (inference.value, inference.se, inference.df)]
    stands = first_failure(checks) == 0  # otherwise `estimate` raises, and does not warn
    extras: Literal["base", "limits", "binary"] | None = None
    if fit.reading.kind == "share":
        extras, parts = "base", [*parts, jnp.rint(jnp.asarray(fit.reading.base))]
    elif fit.distribution is not None:
        extras, parts = "limits", [*parts, _woodruff_limits(inference)]
    elif fit.reading.binary is not None:
        extras, parts = "binary", [*parts, fit.reading.binary & stands]
    messages, words = as_words(checks)
    if_impossible = in_general(Check(True, IMPOSSIBLE_LIMITS, fit.labels.strings))
    packing = Packing(len(parts[0]), extras, messages, if_impossible)
    return packing, [*parts, *(jnp.where(stands, word, 0) for word in words), inference.status]


def _woodruff_limits(inference: Inference) -> Array:
    """Numbers by kept levels by the two limits. They need the data, so only the device can."""
    df, distribution = inference.df, inference.fit.distribution
    assert distribution is not None

    def limits(level: Array) -> Array:
        critical = student_quantile((1 + level) / 2, jnp.maximum(df, 1))
        lower, upper = woodruff_interval(distribution, critical * inference.statistic_se)
        return jnp.stack([jnp.where(df < 1, -np.inf, lower), jnp.where(df < 1, np.inf, upper)], 1)

    return jax.vmap(limits, out_axes=1)(jnp.array(KEPT_LEVELS, df.dtype))


def unpack(
    indices: np.ndarray,
    packings: Sequence[Packing],
    results: Sequence[np.ndarray],
    truth: np.ndarray,
) -> Replicates:
    """From a matrix for each estimator, of replicates by vectors."""
    count, columns, kinds = len(indices), truth.shape[1], {own.extras for own in packings}
    value, se, df = (np.empty((count, columns), results[0].dtype) for _ in range(3))
    base = np.full((count, columns * ("base" in kinds)), np.nan, value.dtype)
    shape = len(KEPT_LEVELS), 2
    limits = np.full((count, columns * ("limits" in kinds), *shape), np.nan, value.dtype)
    flags: dict[Reason, np.ndarray] = {}
    start = 0
    for estimator, (packing, result) in enumerate(zip(packings, results, strict=True)):
        size, words = packing.numbers, -(-len(packing.messages) // BITS)
        own, start = slice(start, start + size), start + size
        for place, part in enumerate((value, se, df)):
            part[:, own] = result[:, place * size : (place + 1) * size]
        extras = result[:, 3 * size : -1 - words]
        raised = _raised(result[:, -1 - words : -1], packing.messages)
        if packing.extras == "base":
            base[:, own] = extras
        elif packing.extras == "limits":
            limits[:, own] = extras.reshape(count, size, *shape)
        elif packing.extras == "binary" and extras.any():
            impossible = (extras != 0) & _is_impossible(value[:, own], se[:, own], df[:, own])
            raised[packing.if_impossible] = impossible.any(axis=1)
        flags |= {(estimator, message): flag for message, flag in raised.items()}
    status = np.stack([result[:, -1] for result in results], axis=1).astype(np.int8)
    return Replicates(indices, value, se, df, truth, status, base, limits, Warned.of(count, flags))


def _raised(words: np.ndarray, messages: Sequence[str]) -> dict[str, np.ndarray]:
    bits = words.astype(np.int32)
    seen = np.bitwise_or.reduce(bits, axis=0).tolist()
    return {
        message: bits[:, place // BITS] & (1 << place % BITS) != 0
        for place, message in enumerate(messages)
        if seen[place // BITS] & (1 << place % BITS)
    }


@np.errstate(invalid="ignore")
def _is_impossible(value: np.ndarray, se: np.ndarray, df: np.ndarray) -> np.ndarray:
    half = critical_value(0.95, df) * se
    return np.isfinite(half) & passes_0_or_1(value - half, value + half, value.dtype)
