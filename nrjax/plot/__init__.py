"""Plots of results. Each draws on the matplotlib Axes `ax`, or on a new one, and returns it."""

from nrjax.plot._curve import sensitivity
from nrjax.plot._estimates import estimates
from nrjax.plot._imputed import imputed
from nrjax.plot._result import balance, normal_qq, weights
from nrjax.plot._solvers import profile, traces
from nrjax.plot._study import bias, coverage, measure
from nrjax.plot._zipper import zipper

__all__ = [
    "bias",
    "coverage",
    "measure",
    "zipper",
    "estimates",
    "weights",
    "balance",
    "imputed",
    "normal_qq",
    "sensitivity",
    "traces",
    "profile",
]
