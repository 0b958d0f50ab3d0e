"""One survey, and a chain for each smooth step in the library. A new step joins `CHAINS`.

Tests that hold for every step are parametrised over it.
"""

import numpy as np
import pandas as pd

import nrjax as nr

DESIGN = nr.Design(weights="w")


def survey(rows=2000, seed=0):
    """Weights sum to about 10 a row. `y`, `z` and `yes` are seen for respondents only."""
    rng = np.random.default_rng(seed)
    x, u = 0.5 + rng.gamma(4, 0.6, rows), rng.normal(size=rows)
    group, z = rng.integers(0, 3, rows), rng.integers(0, 2, rows)
    y = 1.5 * x + np.sqrt(x) * rng.normal(size=rows)
    yes = rng.random(rows) < 0.3 + 0.1 * group + 0.2 * z
    responded = rng.random(rows) < 1 / (1 + np.exp(-1.6 + 0.15 * y - 0.3 * u - 0.3 * z))
    frame = pd.DataFrame(
        {
            "x": x,
            "u": u,
            "group": np.array(["a", "b", "c"])[group],
            "cluster": np.arange(rows) // 20,
            "responded": responded,
            "w": rng.uniform(5, 15, rows),
            "y": np.where(responded, y, np.nan),
            "yes": np.where(responded, yes, np.nan),
            "z": np.where(responded, np.array(["no", "yes"])[z], None),
        }
    )
    return frame


def _calibration(rows, **options):
    size = 10.0 * rows
    totals = {"group": {"a": 0.35 * size, "b": 0.33 * size, "c": 0.32 * size}, "x": 2.9 * size}
    return nr.calibrate(totals, responded="responded", **options)


def _clusters(method):
    return lambda rows: nr.cluster_propensity("responded", ["x", "u"], "cluster", method=method)


def _poststratified(outcome):
    margins = {"z": {"no": 0.5, "yes": 0.5}}
    return lambda rows: nr.poststratified_ml("yes", "responded", "group", margins, outcome=outcome)


_STEPS = {
    "impute_mean": lambda rows: nr.impute_mean("y", by="group"),
    "impute_ratio": lambda rows: nr.impute_ratio("y", "x", by="group"),
    "impute_ratio-corrected": lambda rows: nr.impute_ratio("y", "x", corrected=True),
    "impute_regression": lambda rows: nr.impute_regression("y", ["x", "group"]),
    "impute_ml": lambda rows: nr.impute_ml("y", "x", starts=[0.0]),
    "impute_robust": lambda rows: nr.impute_robust("y", "x"),
    "propensity": lambda rows: nr.propensity("responded", ["x", "u", "group"]),
    "weighting_classes": lambda rows: nr.weighting_classes("responded", "group"),
    "reweight": lambda rows: nr.chain(
        nr.predict("p", nr.glm("responded", ["x", "u"], "binomial")), nr.reweight("responded", "p")
    ),
    "impute": lambda rows: nr.chain(
        nr.predict("m", nr.ratio("y", "x", by="group", where="responded")), nr.impute("y", "m")
    ),
    "trim": lambda rows: nr.chain(_STEPS["propensity"](rows), nr.trim(upper=1.5, relative=True)),
    "calibrate-linear": _calibration,
    "calibrate-raking": lambda rows: _calibration(rows, distance="raking", sample_totals=["u"]),
    "calibrate-logit": lambda rows: _calibration(rows, distance="logit", bounds=(0.5, 3)),
    "calibrate-instruments": lambda rows: _calibration(
        rows, distance="raking", instruments=["group", "y"]
    ),
    "cluster-calibrated": _clusters("calibrated"),
    "cluster-simple": _clusters("simple"),
    "cluster-conditional": _clusters("conditional"),
    "cluster-random_intercept": _clusters("random_intercept"),
    "poststratified_ml-saturated": _poststratified("saturated"),
    "poststratified_ml-additive": _poststratified("additive"),
}
# These take too long to compile for CI, which has their own tests.
_LARGE_STEPS = {
    "doubly_robust-aipw": lambda rows: nr.doubly_robust("y", ["x", "group"], ["x", "u"]),
    "doubly_robust-kim_haziza": lambda rows: nr.doubly_robust("y", "x + u", method="kim_haziza"),
    "impute_heckman-two_step": lambda rows: nr.impute_heckman("y", "x", "x + u", method="two_step"),
    "impute_heckman-ml": lambda rows: nr.impute_heckman("y", "x", "x + u", rho=-0.2),
    "empirical_likelihood": lambda rows: nr.empirical_likelihood("responded", "y", "x + group"),
    "exponential_tilting": lambda rows: nr.exponential_tilting("y", "x + u", response_x="u"),
}
_STEPS |= _LARGE_STEPS
CHAINS, LARGE = list(_STEPS), set(_LARGE_STEPS)


def chain(name, rows=2000):
    """The step called `name`, for `survey(rows)`, followed by a mean."""
    return nr.chain(_STEPS[name](rows), nr.mean("yes" if name.startswith("poststrat") else "y"))
