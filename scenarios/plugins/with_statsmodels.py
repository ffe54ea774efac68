"""An estimator built on statsmodels: least squares with standard errors that are robust to clustering."""

from typing import Any

import statsmodels.formula.api as smf

from metasim import Dataset


def fit(data: Dataset, formula: str = "y ~ trt", cluster: str = "study") -> Any:
    rows = data.to_frame()
    return smf.ols(formula, rows).fit(cov_type="cluster", cov_kwds={"groups": rows[cluster]})
