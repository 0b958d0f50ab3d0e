"""The library's own estimating problems as pure functions, and a fair comparison of solvers."""

from nrjax.problems._compare import compare
from nrjax.problems._comparison import Comparison
from nrjax.problems._library import calibration, cluster, likelihood, robust
from nrjax.problems._random import NAMES, random
from nrjax.problems._response_models import (
    empirical_likelihood,
    heckman,
    kim_haziza,
    propensity,
    tilting,
)

__all__ = [
    "likelihood",
    "robust",
    "cluster",
    "calibration",
    "propensity",
    "kim_haziza",
    "heckman",
    "empirical_likelihood",
    "tilting",
    "random",
    "NAMES",
    "compare",
    "Comparison",
]
