"""Survey nonresponse estimators with automatic standard errors, in JAX."""

import importlib as _importlib
import typing as _typing

from nrjax import equations, plot, problems, samplers, solvers
from nrjax._chain.chain import chain
from nrjax._chain.fit import Estimator, Fit, Step, make_fit
from nrjax._data.design import Design, observed
from nrjax._data.factor import Factor
from nrjax._data.sample import Sample
from nrjax._diagnostics.approximation import approximate_bias, approximate_variance
from nrjax._diagnostics.hypothesis import HypothesisTest, wald_test
from nrjax._diagnostics.independence import independence_test
from nrjax._diagnostics.j_test import j_test
from nrjax._diagnostics.normal_qq import normal_qq
from nrjax._diagnostics.ranges import auxiliary_ranges
from nrjax._diagnostics.variance_function import VarianceFunction, variance_function
from nrjax._errors import InputError, NrjaxError, NrjaxWarning, SolveError
from nrjax._estimands.covariance import correlation, covariance
from nrjax._estimands.derived import derive
from nrjax._estimands.equations import maximize, solve
from nrjax._estimands.eta_squared import eta_squared
from nrjax._estimands.glm import glm
from nrjax._estimands.gmm import gmm
from nrjax._estimands.margins import margins
from nrjax._estimands.quantiles import quantile
from nrjax._estimands.summaries import mean, ratio, total
from nrjax._estimands.tables import crosstab, shares
from nrjax._estimands.trend import trend
from nrjax._estimands.unit import Unit
from nrjax._frontdoor.adjust import Survey, adjust
from nrjax._frontdoor.cache import enable_compilation_cache
from nrjax._frontdoor.completed import CompletedTable, completed_table
from nrjax._frontdoor.estimate import estimate, prepare
from nrjax._frontdoor.example import example_data
from nrjax._frontdoor.pooling import PooledResult, pool
from nrjax._frontdoor.result import Result
from nrjax._frontdoor.stacking import stack
from nrjax._frontdoor.totals import totals_from_population, totals_from_table
from nrjax._frontdoor.versions import show_versions
from nrjax._frontdoor.weight_table import WeightTable, weight_table
from nrjax._replication.berger_skinner import berger_skinner
from nrjax._replication.bootstrap import bootstrap
from nrjax._replication.hadamard import hadamard
from nrjax._replication.half_samples import half_samples
from nrjax._replication.jackknife import jackknife
from nrjax._replication.replicates import replicate
from nrjax._replication.supplied import replicate_weights
from nrjax._sensitivity.controls import ControlSensitivity, control_sensitivity
from nrjax._sensitivity.curve import sensitivity
from nrjax._sensitivity.curve_result import Sensitivity
from nrjax._sensitivity.influence import influence_report
from nrjax._simulation.population import population_value
from nrjax._simulation.simulate import simulate
from nrjax._simulation.study import Study
from nrjax._steps.calibration.step import calibrate
from nrjax._steps.cluster.step import cluster_propensity
from nrjax._steps.compute import compute
from nrjax._steps.doubly_robust.step import doubly_robust
from nrjax._steps.empirical_likelihood.step import empirical_likelihood
from nrjax._steps.fractional.hot_deck import impute_hot_deck
from nrjax._steps.fractional.parametric import impute_fractional
from nrjax._steps.heckman.step import impute_heckman
from nrjax._steps.imputation import impute
from nrjax._steps.learned.training import train
from nrjax._steps.nonignorable.likelihood import impute_ml
from nrjax._steps.nonignorable.robust import impute_robust
from nrjax._steps.panel import impute_panel
from nrjax._steps.poststratified.step import poststratified_ml
from nrjax._steps.predict import predict
from nrjax._steps.propensity import propensity, weighting_classes
from nrjax._steps.ratio import impute_mean, impute_ratio
from nrjax._steps.regression import impute_regression
from nrjax._steps.reweighting import reweight
from nrjax._steps.tilting.step import exponential_tilting
from nrjax._steps.trimming import trim
from nrjax._steps.volunteers.imputation import mass_imputation
from nrjax._steps.volunteers.propensity import volunteer_propensity
from nrjax._variance.inference import Inference
from nrjax._variance.taylor import linearize, taylor
from nrjax.solvers import Status

if _typing.TYPE_CHECKING:
    from nrjax import studies as studies
else:

    def __getattr__(name: str) -> object:
        # The studies import pandas, so they wait for their first use.
        if name == "studies":
            return _importlib.import_module("nrjax.studies")
        raise AttributeError(f"module 'nrjax' has no attribute {name!r}")


__version__ = "0.1.0"

__all__ = [
    # Estimating and simulating
    "estimate",
    "simulate",
    "population_value",
    "chain",
    "adjust",
    "Result",
    "Survey",
    "Study",
    "enable_compilation_cache",
    "show_versions",
    # Data and design
    "Design",
    "Factor",
    "observed",
    "totals_from_table",
    "totals_from_population",
    "example_data",
    # Imputation steps
    "impute_mean",
    "impute_ratio",
    "impute_regression",
    "impute_fractional",
    "impute_hot_deck",
    "pool",
    "PooledResult",
    "impute_ml",
    "impute_robust",
    "impute_panel",
    "impute_heckman",
    "doubly_robust",
    # Weighting steps
    "propensity",
    "weighting_classes",
    "calibrate",
    "trim",
    "cluster_propensity",
    "poststratified_ml",
    "empirical_likelihood",
    "exponential_tilting",
    # Nonprobability samples
    "stack",
    "volunteer_propensity",
    "mass_imputation",
    # Verbs, for a method of your own
    "predict",
    "train",
    "compute",
    "reweight",
    "impute",
    "Unit",
    # Estimands
    "mean",
    "total",
    "ratio",
    "quantile",
    "shares",
    "crosstab",
    "covariance",
    "correlation",
    "glm",
    "margins",
    "trend",
    "eta_squared",
    "derive",
    "solve",
    "maximize",
    "gmm",
    # Variances
    "taylor",
    "jackknife",
    "berger_skinner",
    "half_samples",
    "bootstrap",
    "replicate_weights",
    "weight_table",
    "completed_table",
    "WeightTable",
    "CompletedTable",
    "hadamard",
    # Tests
    "independence_test",
    "wald_test",
    "HypothesisTest",
    # Diagnostics
    "normal_qq",
    "j_test",
    "auxiliary_ranges",
    "approximate_bias",
    "approximate_variance",
    "variance_function",
    "VarianceFunction",
    # Sensitivity
    "sensitivity",
    "Sensitivity",
    "control_sensitivity",
    "ControlSensitivity",
    "influence_report",
    # The pure level
    "prepare",
    "linearize",
    "replicate",
    "make_fit",
    "Sample",
    "Fit",
    "Inference",
    "Step",
    "Estimator",
    # Failures
    "Status",
    "NrjaxError",
    "InputError",
    "SolveError",
    "NrjaxWarning",
    # Modules
    "solvers",
    "problems",
    "equations",
    "samplers",
    "plot",
]
