"""Roots and optima with implicit derivatives and a status. This layer knows nothing of surveys."""

from nrjax.solvers._alternating import alternating
from nrjax.solvers._fixed_point import fixed_point
from nrjax.solvers._levenberg_marquardt import levenberg_marquardt
from nrjax.solvers._newton import newton
from nrjax.solvers._optax import from_optax
from nrjax.solvers._optimistix import from_optimistix
from nrjax.solvers._problem import FlatProblem, Point, Problem
from nrjax.solvers._protocol import Solution, Solver, Trace
from nrjax.solvers._solve import find_maximum, find_root, solve
from nrjax.solvers._status import Status
from nrjax.solvers._trust_region import trust_region

__all__ = [
    "solve",
    "find_root",
    "find_maximum",
    "Problem",
    "Solution",
    "Status",
    "Trace",
    "Solver",
    "FlatProblem",
    "Point",
    "newton",
    "levenberg_marquardt",
    "trust_region",
    "fixed_point",
    "from_optax",
    "from_optimistix",
    "alternating",
]
