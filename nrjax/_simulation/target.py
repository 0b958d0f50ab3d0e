"""How long a scenario must run for its Monte Carlo errors to reach a target."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

from nrjax._errors import InputError, require_choice
from nrjax._simulation.measures import MEASURES
from nrjax._simulation.robust import ROBUST_MEASURES

# Fewer replicates say too little about their own error.
_FIRST_LOOK = 200
_MOST_GROWTH = 10
_RUNG = 1.1


@dataclass(frozen=True)
class Target:
    """The largest Monte Carlo error allowed for some measures, and the most replicates."""

    errors: Mapping[str, float]
    most: int

    @classmethod
    def of(cls, target: Any, most: int, summaries_only: bool) -> "Target":
        """From the `target_mcse=` argument."""
        errors = dict(target) if isinstance(target, Mapping) else {"bias": target}
        for measure, error in errors.items():
            require_choice("A measure in target_mcse", measure, MEASURES)
            if summaries_only and measure in ROBUST_MEASURES:
                raise InputError(f"{measure} needs every replicate. Leave out summaries_only.")
            if isinstance(error, bool) or not isinstance(error, Real) or not float(error) > 0:
                raise InputError(f"target_mcse must be a positive number, not {error!r}.")
        if not errors:
            raise InputError('target_mcse is empty. Name a measure, as in {"coverage": 0.005}.')
        return cls(errors, most)

    @property
    def first_look(self) -> int:
        """The replicates with which every scenario starts."""
        return min(_FIRST_LOOK, self.most)

    def shortfalls(self, rows: Iterable[Mapping[str, float]]) -> list[float]:
        """By what factor the replicates must grow for each error. NaN if there is no error."""
        return [
            min(row[f"{measure}_mcse"] / allowed, 1e100) ** 2
            for row in rows
            for measure, allowed in self.errors.items()
        ]

    def next_look(self, done: int, shortfalls: Iterable[float]) -> int:
        """How many replicates to have at the next look, or `done` to stop.

        Looks lie on a fixed ladder, so that rounding errors do not move them.
        """
        growth = max((factor for factor in shortfalls if factor > 1), default=1)
        look = _FIRST_LOOK
        while look < done * min(growth, _MOST_GROWTH):
            look = math.ceil(look * _RUNG)
        return min(look, self.most)
