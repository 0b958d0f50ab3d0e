"""Tell whether a user's function still does what it did when some steps were solved."""

from dataclasses import dataclass

from nrjax._chain.fit import Step
from nrjax._chain.links import Link
from nrjax._compile import Traced
from nrjax._data.sample import Sample
from nrjax._errors import InputError
from nrjax._pytree import pytree


class StepsNeeded(Exception):
    """What was kept of the steps does not serve, and they must run again."""


@pytree
class Withheld(Link):
    """Takes the place of a step that must not run unless its seal is intact."""

    def __call__(self, sample: Sample) -> Sample:
        raise StepsNeeded


@dataclass(frozen=True, eq=False)
class Seal:
    """The fingerprint of some steps' trace."""

    fingerprint: str

    @classmethod
    def of(cls, steps: Step, sample: Sample) -> "Seal":
        def run(sample: Sample) -> tuple:
            finished = steps(sample)
            return finished.weights, finished.filled

        return cls(Traced.of(run, sample).fingerprint)

    def require_intact(self, steps: Step, sample: Sample) -> None:
        if Seal.of(steps, sample).fingerprint != self.fingerprint:
            raise InputError(
                "This estimate solves the steps again, but a function in them, or a variable that "
                "it reads, has changed since nr.adjust. Call nr.adjust again, or bind the value, "
                "as in lambda unit, c=c: ..."
            )
