"""Hansen's test of over-identifying moments."""

from typing import TYPE_CHECKING

import numpy as np

from nrjax._data.record import Coefficients
from nrjax._errors import InputError
from nrjax._frontdoor.result import Result, require_result

if TYPE_CHECKING:
    import pandas as pd


def j_test(result: Result) -> "pd.DataFrame":
    """Test whether all the moments of an over-identified fit can be zero at once.

    J = g' S^-1 g at its minimum is chi-squared, with one degree of freedom for each moment beyond
    the number of parameters. A small p-value is evidence against some moment.

    Under "identity" weighting, the part of g that a change of parameters could remove is taken out
    first, so the same reference holds.

    Args:
        result: From a chain with `gmm`, or with `cluster_propensity` and its `sample_totals`.

    Returns:
        The columns step, statistic, df and p_value: a row for each such fit. Under `by` there is
        a row for each domain, and a column `domain`.

    References:
        Hansen, "Large sample properties of generalized method of moments estimators".
    """
    import pandas as pd
    from scipy.special import chdtrc

    require_result(result, "j_test")
    rows = []
    for step, record in result.steps.items():
        if df := int(record.details.get("j_df", 0)):
            statistic = record.details["j_statistic"]
            by_domain = isinstance(statistic, Coefficients)
            for position, value in enumerate(np.ravel(np.asarray(statistic))):
                domain = {"domain": statistic.names[position]} if by_domain else {}
                test = {"statistic": value, "df": df, "p_value": chdtrc(df, value)}
                rows.append({"step": step, **domain, **test})
    if not rows:
        raise InputError(
            "A J test needs more moments than parameters. Give it a result of nr.gmm, or of "
            "nr.cluster_propensity with sample_totals."
        )
    return pd.DataFrame(rows)
