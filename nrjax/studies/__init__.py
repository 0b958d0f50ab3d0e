"""The six published studies, written on the public API as a user would write them.

Each module has `experiments()`, which describes its simulations, and `run()`, which carries them
out and returns a `Report`.
"""

from nrjax.studies import beaumont, calibration, cluster, employment, poststratification, volunteers
from nrjax.studies._experiment import Experiment
from nrjax.studies._report import Report, published

__all__ = [
    "beaumont",
    "calibration",
    "employment",
    "cluster",
    "poststratification",
    "volunteers",
    "Experiment",
    "Report",
    "published",
]
