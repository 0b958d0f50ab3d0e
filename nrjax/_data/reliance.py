"""How an estimate rests on predictions, and the warning if those that are held fixed stand alone.

To first order, the error of one model leaves a doubly robust score as it is, because the other
model corrects it. So this goes by which models meet. It cannot check a function's algebra.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

import jax.numpy as jnp

from nrjax._data.check import WARNING, Check
from nrjax._data.origin import Origin
from nrjax._errors import listing

Role = Literal["weights", "imputations", "terms"]

_SERVES: dict[Role, str] = {
    "weights": "plain weighting",
    "imputations": "plain imputation",
    "terms": "the estimate with no second model",
}


@dataclass(frozen=True)
class Reliance:
    """One place where predictions enter an estimate.

    Attributes:
        role: As its weights, its imputed values, or the terms of its sums.
        models, held: As in `Origin`.
        reweighted: Whether the rows that a model was fitted to stand for the others there.
    """

    role: Role
    models: frozenset[str]
    held: frozenset[str]
    reweighted: bool = False


def behind(reliances: Iterable[Reliance]) -> Origin:
    """The models that these rest on."""
    return Origin().joined(Origin(models=each.models, held=each.held) for each in reliances)


def uncorrected(reliances: Sequence[Reliance]) -> list[Check]:
    """A warning for each role in which models are held fixed with no other to correct them."""
    # The parts of one score may be the terms of several estimands.
    terms = [each for each in reliances if each.role == "terms"]
    summed = behind(terms).models

    def is_corrected(reliance: Reliance) -> bool:
        if reliance.role == "weights":
            return bool(summed - reliance.models)
        if reliance.role == "imputations":
            return len(reliance.models) > 1
        return len(summed) > 1 or any(each.reweighted for each in terms)

    alone = [each for each in reliances if not is_corrected(each)]
    return [
        Check(
            jnp.array(True),
            f"The cross-fitted model of {listing(sorted(held))} serves {use}. The variance holds "
            "it fixed, which is valid only inside a doubly robust score, so do not trust this "
            "standard error. Combine a response model and an outcome model in nr.compute (name a "
            "known probability in its probability=), or fit a parametric model without folds=.",
            status=WARNING,
        )
        for role, use in _SERVES.items()
        if (held := behind(each for each in alone if each.role == role).held)
    ]
