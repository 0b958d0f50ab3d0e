"""The cases of the coverage grid. Each is run at every sampling fraction, under a right model."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

import nrjax as nr
from bench.coverage.designs import PLANS, SIZE
from bench.coverage.distributions import DISTRIBUTIONS
from bench.coverage.estimands import ESTIMANDS as SUMMARIES
from bench.coverage.population import Model, drawing

ESTIMANDS = SUMMARIES | DISTRIBUTIONS


@dataclass(frozen=True)
class Method:
    """Some steps, a model under which they are right, and the column to estimate.

    `source` is that column's name in the population, if it has another there. With `volunteers`,
    the design's sample is their reference survey.
    """

    steps: Any
    model: Model
    outcome: str = "y"
    source: str | None = None
    volunteers: bool = False


ON_X, ON_GROUP, ON_Y = Model(on_x=-0.6), Model(on_group=0.7), Model(on_y=-0.25)
ON_CLUSTER, ON_Z = Model(on_x=-0.4, on_cluster=0.4), Model(on_group=0.5, on_z=0.8)
REFUSING = Model(whole_clusters=1.0)
MARGINS = {"x_gap": 0.0, "group1_gap": 0.0, "group2_gap": 0.0}
PROPENSITY = nr.propensity("responded", "x")


def _calibration(**options: Any) -> Method:
    return Method(nr.calibrate(MARGINS, size=SIZE, responded="responded", **options), ON_GROUP)


def _by_cluster(method: str) -> Method:
    x, model = ([], Model(on_cluster=0.4)) if method == "simple" else ("x", ON_CLUSTER)
    return Method(nr.cluster_propensity("responded", x, "cluster", method=method), model)


def _poststratified(outcome: str) -> Method:
    margins = {"z": {"no": 0.5, "yes": 0.5}}
    step = nr.poststratified_ml("yes", "responded", "group", margins, outcome=outcome)
    return Method(step, ON_Z, "yes")


METHODS = {
    "impute_mean": Method(nr.impute_mean("y", by="group"), Model(0.0, 2.0, on_group=0.7)),
    "impute_ratio": Method(nr.impute_ratio("y", "x"), ON_X),
    "impute_ratio, corrected": Method(nr.impute_ratio("y", "x", corrected=True), Model()),
    "impute_ratio, PSUs refuse": Method(nr.impute_ratio("y", "x"), REFUSING),
    "impute_regression": Method(nr.impute_regression("y", "x"), ON_X),
    "impute_regression, twice": Method(
        nr.chain(nr.impute_regression("y", "x"), nr.impute_regression("v", "y")), ON_X, "v"
    ),
    "impute": Method(
        nr.chain(nr.predict("m", nr.glm("y", "x", where="responded")), nr.impute("y", "m")), ON_X
    ),
    "impute_fractional": Method(nr.impute_fractional("even", "x"), ON_X, "even"),
    "impute_fractional, lognormal": Method(
        nr.impute_fractional("skewed", "x", family="lognormal"), ON_X, "skewed"
    ),
    "impute_fractional, multinomial": Method(
        nr.impute_fractional("band", "x", family="multinomial"), ON_X, "band"
    ),
    "impute_fractional, twice": Method(
        nr.chain(nr.impute_fractional("even", "x"), nr.impute_fractional("later", ["x", "even"])),
        ON_X,
        "later",
    ),
    "impute_fractional, wrong family": Method(nr.impute_fractional("skewed", "x"), ON_X, "skewed"),
    "impute_hot_deck": Method(
        nr.impute_hot_deck("even", "group", donors=20), Model(0.0, 3.0, on_group=0.7), "even"
    ),
    "impute_panel": Method(nr.impute_panel(["x", "y_level", "v_level"]), ON_X, "v_level"),
    "impute_ml": Method(nr.impute_ml("y", "x", starts=[0.0]), ON_Y),
    "impute_robust": Method(nr.impute_robust("y", "x"), ON_Y),
    "propensity": Method(PROPENSITY, ON_X),
    "propensity, PSUs refuse": Method(PROPENSITY, REFUSING),
    "propensity, trim": Method(nr.chain(PROPENSITY, nr.trim(upper=3, relative=True)), ON_X),
    "weighting_classes": Method(nr.weighting_classes("responded", "group"), ON_GROUP),
    "reweight": Method(
        nr.chain(
            nr.predict("p", nr.glm("responded", "x", "binomial")), nr.reweight("responded", "p")
        ),
        ON_X,
    ),
    "calibrate, linear": _calibration(),
    "calibrate, raking": _calibration(distance="raking", sample_totals=["u"]),
    "calibrate, instruments": Method(
        nr.calibrate(
            {"x_gap": 0.0},
            size=SIZE,
            responded="responded",
            distance="logit",
            bounds=(1, np.inf),
            instruments=["y"],
        ),
        ON_Y,
    ),
    **{
        f"cluster_propensity, {method}": _by_cluster(method)
        for method in ("calibrated", "simple", "conditional", "random_intercept")
    },
    "poststratified_ml": _poststratified("saturated"),
    "poststratified_ml, additive": _poststratified("additive"),
    "doubly_robust, by response": Method(nr.doubly_robust("y", "u", "x"), ON_X),
    "doubly_robust, by outcome": Method(nr.doubly_robust("y", "x", "u"), ON_X),
    **{
        f"impute_heckman, {method}": Method(
            nr.impute_heckman("heckman", "x", ["x", "u"], method=method), ON_X, "heckman"
        )
        for method in ("two_step", "ml")
    },
    "empirical_likelihood": Method(nr.empirical_likelihood("responded", "y", "x + I(x**2)"), ON_Y),
    "exponential_tilting": Method(nr.exponential_tilting("tilted", "x"), ON_X, "tilted"),
    "doubly_robust, volunteers": Method(nr.doubly_robust("y", "x"), ON_X, volunteers=True),
    "propensity, calibrate, impute": Method(
        nr.chain(PROPENSITY, nr.calibrate(MARGINS, size=SIZE), nr.impute_ratio("item", "x")),
        ON_X,
        "item",
        "y",
    ),
}

VARIANCES = {
    "taylor": nr.taylor(),
    "small_sample": nr.taylor(small_sample=True),
    "jackknife": nr.jackknife(response="random"),
    "half_samples": nr.half_samples(split="pairs", response="random"),
    "bootstrap": nr.bootstrap(60, response="random"),
}


@dataclass(frozen=True)
class Case:
    """Names in `METHODS`, `PLANS`, `ESTIMANDS` and `VARIANCES`."""

    method: str
    plan: str
    estimand: str
    variance: str = "taylor"

    def __str__(self) -> str:
        return " / ".join((self.method, self.plan, self.estimand, self.variance))

    @property
    def estimator(self) -> Any:
        method = METHODS[self.method]
        return nr.chain(method.steps, ESTIMANDS[self.estimand].estimator(method.outcome))

    @property
    def design(self) -> nr.Design:
        design = PLANS[self.plan].design
        if METHODS[self.method].volunteers:
            return replace(design, sampled="w", volunteers="volunteer")
        return design

    @property
    def draw(self) -> Callable[..., Any]:
        method, truth = METHODS[self.method], ESTIMANDS[self.estimand].truth
        source = method.source or method.outcome

        def of_source(everyone: Any, *rest: Any) -> Any:
            return truth(everyone[source], everyone, *rest)

        return drawing(self.plan, of_source, method.volunteers)

    def scenario(self, fraction: float) -> dict[str, float]:
        return METHODS[self.method].model.scenario(fraction)


CASES = [
    Case("impute_mean", "stratified", "domain means"),
    Case("impute_mean", "PPS", "domain totals"),
    Case("impute_ratio", "stratified", "domain totals"),
    Case("impute_ratio", "two-phase", "domain ratios"),
    Case("impute_ratio", "8 PSUs", "domain means"),
    Case("impute_ratio, corrected", "200 PSUs", "domain means"),
    Case("impute_ratio, PSUs refuse", "40 PSUs", "domain means"),
    Case("impute_regression", "PPS", "regression"),
    Case("impute_regression", "40 PSUs", "domain means"),
    Case("impute_regression", "200 PSUs", "quartiles"),
    Case("impute_regression, twice", "stratified", "domain means"),
    Case("impute", "200 PSUs", "domain ratios"),
    Case("impute_fractional", "40 PSUs", "shape"),
    Case("impute_fractional", "40 PSUs", "median and 90%"),
    Case("impute_fractional, lognormal", "40 PSUs", "median and 90%"),
    Case("impute_fractional, multinomial", "40 PSUs", "cross table"),
    Case("impute_fractional, twice", "40 PSUs", "domain means"),
    Case("impute_hot_deck", "40 PSUs", "shape"),
    Case("impute_panel", "two-phase", "domain means"),
    Case("impute_ml", "200 PSUs", "mean"),
    Case("impute_robust", "PPS", "mean"),
    Case("propensity", "stratified", "regression"),
    Case("propensity", "PPS", "domain totals"),
    Case("propensity", "two-phase", "quartiles"),
    Case("propensity", "8 PSUs", "regression"),
    Case("propensity, PSUs refuse", "200 PSUs", "domain means"),
    Case("propensity, trim", "40 PSUs", "domain ratios"),
    Case("weighting_classes", "PPS", "domain means"),
    Case("weighting_classes", "20 PSUs", "domain totals"),
    Case("reweight", "two-phase", "domain totals"),
    Case("calibrate, linear", "stratified", "domain totals"),
    Case("calibrate, linear", "20 PSUs", "regression"),
    Case("calibrate, raking", "two-phase", "domain means"),
    Case("calibrate, instruments", "200 PSUs", "domain means"),
    Case("cluster_propensity, calibrated", "20 PSUs", "domain means"),
    Case("cluster_propensity, simple", "stratified", "domain ratios"),
    Case("cluster_propensity, conditional", "20 PSUs", "mean"),
    Case("cluster_propensity, random_intercept", "20 PSUs", "mean"),
    Case("poststratified_ml", "stratified", "mean"),
    Case("poststratified_ml, additive", "200 PSUs", "mean"),
    Case("doubly_robust, by response", "200 PSUs", "domain means"),
    Case("doubly_robust, by outcome", "200 PSUs", "domain means"),
    Case("impute_heckman, two_step", "200 PSUs", "mean"),
    Case("impute_heckman, ml", "200 PSUs", "mean"),
    Case("empirical_likelihood", "200 PSUs", "mean"),
    Case("exponential_tilting", "stratified", "mean"),
    Case("doubly_robust, volunteers", "200 PSUs", "domain means"),
    Case("propensity, calibrate, impute", "40 PSUs", "domain totals"),
    Case("weighting_classes", "8 PSUs", "regression", "small_sample"),
    Case("impute_ratio", "8 PSUs", "domain means", "small_sample"),
    Case("impute_ratio", "40 PSUs", "domain totals", "jackknife"),
    Case("calibrate, linear", "20 PSUs", "domain means", "jackknife"),
    Case("impute_mean", "40 PSUs", "domain means", "half_samples"),
    Case("propensity", "20 PSUs", "domain ratios", "half_samples"),
    Case("weighting_classes", "stratified", "domain means", "bootstrap"),
    Case("impute_regression", "200 PSUs", "domain totals", "bootstrap"),
]
# These run only when they are asked for.
WRONG_MODELS = [Case("impute_fractional, wrong family", "40 PSUs", "median and 90%")]
