"""The two models of a doubly robust estimator, whether for nonrespondents or for volunteers."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jax import Array

from nrjax._data.record import Coefficients
from nrjax._data.reuse import start_of
from nrjax._data.sample import Sample
from nrjax._errors import InputError
from nrjax._models.basis import Basis
from nrjax._models.covariates import Covariates
from nrjax._models.index_equations import row_derivative
from nrjax._models.joint_equations import JointEquations, Parts
from nrjax._models.regression import MODELS, Family, Regression
from nrjax._models.scaling import standardize
from nrjax._steps.doubly_robust import equations
from nrjax._steps.fitting import Score, in_turn
from nrjax.solvers import Solution

SCORES = {
    "likelihood": Score("logit", equations.propensity_likelihood_term, MODELS["logit"].loss),
    "calibrated": Score(
        "logit", equations.propensity_calibrated_term, equations.propensity_calibrated_loss
    ),
}
_ONE_LIST = "Give one list for both, by leaving out response_x."


@dataclass(frozen=True)
class TwoModels:
    """An outcome model on `x` with predictions `m`, and a model on `z` of being seen."""

    x: Covariates
    z: Covariates
    solution: Solution
    m: Array
    logit: Array

    @classmethod
    def of(
        cls, x: Covariates, outcome: Regression, z: Covariates, response: Solution, logit: Array
    ) -> "TwoModels":
        """From a separate fit of each."""
        solution = in_turn(response=response, outcome=outcome.solution)
        return cls(x, z, solution, outcome.fitted, logit)

    @property
    def params(self) -> dict[str, Any]:
        names = {"outcome": self.x.names, "response": self.z.names}
        return {part: Coefficients(self.solution.value[part], names[part]) for part in names}


def kim_haziza(
    sample: Sample,
    separate: TwoModels,
    family: Family,
    y: Array,
    seen: Array,
    everyone: Array,
    skip: Array | bool = False,
) -> tuple[Sample, TwoModels]:
    """Refit the `separate` models together. `seen` and `everyone` are weights, as in `Score`."""
    x, z, mean = separate.x, separate.z, MODELS[family].mean
    if x.width != z.width:
        raise InputError(
            f"doubly_robust: Kim and Haziza's method needs as many coefficients in each model, but "
            f"x gives {x.width} and response_x {z.width}. {_ONE_LIST}"
        )
    units = standardize(y, jnp.abs(seen))[1]
    unit = units.scale if family == "poisson" else 1

    def terms(index: Parts) -> Parts:
        m, slope = mean(index["outcome"]), row_derivative(mean)(index["outcome"])
        of_x, of_z = equations.kim_haziza_terms(index["response"], m, slope, y, seen, everyone)
        return {"outcome": of_x / unit, "response": of_z / units.scale}

    bases = {
        "outcome": Basis.of(x, seen, sample.active),
        "response": Basis.of(z, jnp.asarray(sample.weights)),
    }
    joint = JointEquations(
        bases, jnp.sum(everyone), terms, units={"outcome": units} if family == "gaussian" else {}
    )
    start = {part: start_of(sample, part)(b) for part, b in separate.solution.value.items()}
    solution, index = joint.solve(start, skip)
    sample = sample.fail_if(
        jnp.sum(bases["outcome"].free) != jnp.sum(bases["response"].free),
        "doubly_robust: Kim and Haziza's method needs as many coefficients in each model, but "
        f"some columns of one follow from others. {_ONE_LIST}",
    ).require_solved(
        solution,
        "doubly_robust",
        "Kim and Haziza's equations often have no root if the two models have different "
        f'covariates. {_ONE_LIST} If they have one already, use method="aipw".',
    )
    return sample, TwoModels(x, z, solution, mean(index["outcome"]), index["response"])
