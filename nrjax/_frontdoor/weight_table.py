"""Final and replicate weights, for use in other software."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from nrjax._chain.chain import chain
from nrjax._chain.fit import Estimator, Fit, Step
from nrjax._data.check import WARNING, Check
from nrjax._data.design import Design, observed
from nrjax._data.design_variance import degrees_of_freedom
from nrjax._data.sample import Sample
from nrjax._data.scale import warn_if_shrunk
from nrjax._data.splitting import copies_of
from nrjax._errors import InputError
from nrjax._frontdoor import compiler
from nrjax._frontdoor.display import Blocks, displayed
from nrjax._frontdoor.estimate import (
    as_estimator,
    is_little_work,
    load,
    raise_first,
    without_evidence,
)
from nrjax._frontdoor.session import computing_in, warn_of, without_internal_frames
from nrjax._replication.replicates import BoundScheme, require_scheme
from nrjax._variance.inference import Variance

if TYPE_CHECKING:
    import pandas as pd


@displayed
@dataclass(frozen=True, eq=False)
class WeightTable:
    """Weights after every step, in the data's order.

    The variance of any statistic is sum(scale (replicate - center)^2).

    Attributes:
        weights: The final weights.
        replicates: Rows by replicates. They are whole weights, not factors.
        scale: One for each replicate, as `nr.replicate_weights` takes it. It is R's `rscales`.
        center: "full_sample" (R's `mse = TRUE`) or "replicate_mean".
        df: The degrees of freedom.
    """

    weights: np.ndarray
    replicates: np.ndarray
    scale: np.ndarray
    center: str
    df: int

    def to_frame(self) -> "pd.DataFrame":
        """The columns weight, replicate_0, replicate_1 and so on."""
        import pandas as pd

        names = ["weight", *(f"replicate_{index}" for index in range(len(self.scale)))]
        return pd.DataFrame(np.column_stack([self.weights, self.replicates]), columns=names)

    def _blocks(self) -> Blocks:
        rows, count = self.replicates.shape
        corner = replace(
            self, weights=self.weights[:5], replicates=self.replicates[:5, :4], scale=self.scale[:4]
        )
        return [
            corner.to_frame(),
            f"The start of {rows:,} rows and {count:,} replicates; center {self.center}; "
            f"df {self.df:,}.",
        ]


@without_internal_frames
def weight_table(
    steps: Step | Estimator | None, data: Any, design: Design | None, variance: Variance
) -> WeightTable:
    """The final weights, and replicate weights on which every weighting step has been redone.

    Weights cannot carry the variance of imputation, so a chain that imputes gives a warning. To
    read the table back, give `replicate_weights` its `scale` and `df`, with `combined=True`.

    Args:
        steps: A step or a chain. None gives the design's own weights.
        data, design: As in `estimate`.
        variance: A replication method.

    Example:
        >>> table = nr.weight_table(steps, frame, design, nr.half_samples())
        >>> table.to_frame().to_csv("weights.csv", index=False)
    """
    require_scheme(variance)
    dtype = np.dtype(np.float64)
    with computing_in(dtype):
        steps = chain(_unchanged if steps is None else as_estimator(steps))
        sample, bound = load(steps, data, design, variance, dtype)
        bound = exportable(bound)
        quick = is_little_work(sample, bound)
        arrays, checks = compiler.run(_weights, steps, bound, sample, quick=quick)
        weights, replicates, df = arrays
        raise_first(checks, lambda *args: _with_evidence(*args)[1], steps, bound, sample)
    warn_of(checks)
    return WeightTable(weights, replicates.T, np.array(bound.scales), bound.center, int(df))


def _unchanged(sample: Sample) -> Sample:
    return sample


def exportable(bound: Variance) -> BoundScheme:
    """A bound scheme that other software can follow."""
    assert isinstance(bound, BoundScheme)
    if bound.center == "complement":
        raise InputError(
            'Other software cannot pair replicates as complements="difference" does. Use '
            'complements="average".'
        )
    return bound


def after_steps(steps: Any, sample: Sample) -> Sample:
    """The sample that `steps` leave, whether or not they end in an estimand."""
    output = steps(sample)
    return output.sample if isinstance(output, Fit) else output


def redone(
    steps: Any, bound: BoundScheme, sample: Sample, final: Sample, *, by_row: bool
) -> tuple[Array, Array, list[Check]]:
    """Each replicate's weights, of rows or of their copies, the degrees of freedom and checks."""

    def redo(replica: Sample, _: Array) -> tuple[Array, tuple[Check, ...]]:
        adjusted = after_steps(steps, replica)
        whole = adjusted.by_row()
        return (whole if by_row else adjusted).weights, whole.log.checks

    replicates, failure = bound.map(redo, sample, final, sample.rows if by_row else final.rows)
    carried = () if by_row else tuple(map(observed, copies_of(final).drawn))
    imputes = Check(
        any(r.weights_before is None and r.indicator not in carried for r in final.log.responses),
        "Weights cannot carry the variance of imputation, so standard errors from this table "
        "leave it out. For imputed columns use nr.estimate, or impute fractionally and use "
        "nr.completed_table.",
        status=WARNING,
    )
    unmoved = Check(
        bound.unmoved is not None,
        "These replicates do not move the volunteers, so standard errors from this table leave out "
        "their part of the variance. Use nr.estimate, or give the volunteers replicate weights.",
        status=WARNING,
    )
    df, cap = degrees_of_freedom(sample.layout), bound.df_cap()
    return (
        replicates,
        df if cap is None else jnp.minimum(df, cap),
        [*bound.checks, failure, imputes, unmoved],
    )


def _with_evidence(steps: Any, bound: BoundScheme, sample: Sample) -> tuple[tuple, list[Check]]:
    final = warn_if_shrunk(after_steps(steps, sample).by_row(), "weight_table")
    replicates, df, checks = redone(steps, bound, sample, final, by_row=True)
    return (final.weights, replicates, df), [*final.log.checks, *checks]


def _weights(steps: Any, bound: BoundScheme, sample: Sample) -> tuple[tuple, list[Check]]:
    arrays, checks = _with_evidence(steps, bound, sample)
    return arrays, without_evidence(checks)
