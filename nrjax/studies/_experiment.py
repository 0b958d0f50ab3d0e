"""The description of one simulation in a published study."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

import nrjax as nr


@dataclass(frozen=True)
class Experiment:
    """The arguments of one call of `nr.simulate`.

    Attributes:
        name: What tells a study's calls apart.
        draw, estimators, design, scenarios, variance: As in `nr.simulate`.
    """

    name: str
    draw: Callable[..., Any]
    estimators: Mapping[str, nr.Estimator]
    design: nr.Design
    scenarios: Sequence[Mapping[str, Any]]
    variance: Any = None

    def simulate(self, replicates: int, *, seed: int = 0, **options: Any) -> nr.Study:
        """Run it. `options` go to `nr.simulate`; a checkpoint gets a folder of this name."""
        if options.get("checkpoint") is not None:
            options["checkpoint"] = Path(options["checkpoint"]) / self.name
        return nr.simulate(
            self.draw,
            self.estimators,
            self.design,
            replicates=replicates,
            seed=seed,
            scenarios=self.scenarios,
            variance=self.variance,
            **options,
        )


def population_generator(populations: int, seed: int) -> np.random.Generator:
    """The source of a study's populations, once its two arguments are checked."""
    if not isinstance(populations, Integral) or populations < 1:
        raise nr.InputError(f"populations must be a positive integer, not {populations!r}.")
    if not isinstance(seed, Integral):
        raise nr.InputError(f"seed must be an integer, not {seed!r}.")
    return np.random.default_rng(int(seed) % 2**64)
