"""The correlated-effects working model of Hedges, Tipton and Johnson (2010), Res Synth Methods 1:39, as in robumeta.

Each of the k effects of a cluster gets the weight 1 / (k (v + tau2)), where v is their mean sampling variance. Those
weights are only roughly efficient, so the variance is always the robust one. The assumed correlation enters tau2 alone.
"""

from dataclasses import replace

import numpy as np

from metasim.data.effects import Effects
from metasim.estimators.pool.dependent.clusters import cluster_codes, count_of, independent, robust_fit
from metasim.estimators.pool.method import PoolingMethod, Settings
from metasim.expressions.scope import sums_by
from metasim.inference.fit import Fit
from metasim.numerics.status import CONVERGED, TOO_FEW, failures_of

USUAL_CORRELATION = 0.8


def _moment_tau2(effects: Effects, clusters: np.ndarray, sizes: np.ndarray, correlation: float) -> np.ndarray:
    """Return the paper's equation 15. Each effect's variance here is k v, and `sizes` is its cluster's k."""
    _, bread, q = effects.regressions.fit(np.zeros(effects.n_sets))
    bread = np.nan_to_num(np.moveaxis(bread, -1, 0))[effects.data_sets]
    weights, x = 1 / effects.variances[0], effects.moderators.T
    cluster_sums = sums_by(clusters, x, len(clusters))[clusters]
    with_itself = np.einsum("ia,iab,ib->i", x, bread, x)
    with_cluster = np.einsum("ia,iab,ib->i", x, bread, cluster_sums)
    explained = effects.total(weights / sizes * (with_itself + correlation * (with_cluster - with_itself)))
    per_unit_of_tau2 = effects.total(weights - np.square(weights) * with_cluster)
    return np.maximum((q - count_of(clusters, effects) + explained) / per_unit_of_tau2, 0)


def _pool(offered: Effects, settings: Settings) -> Fit:
    effects = offered.where(offered.is_usable[0])
    clusters = cluster_codes(effects)
    sizes, total_variances = np.bincount(clusters)[clusters], np.bincount(clusters, effects.variances[0])[clusters]
    with np.errstate(invalid="ignore", divide="ignore"):
        tau2 = _moment_tau2(
            replace(effects, variances=total_variances[None]), clusters, sizes, settings.correlation or 0.0
        )
        variances = total_variances + sizes * tau2[effects.data_sets]
        studies = replace(effects, variances=variances[None]).regressions
        beta, bread, _ = studies.fit(np.zeros(effects.n_sets))
    n_clusters = count_of(clusters, effects)
    has_enough = (n_clusters > effects.n_offered - studies.df) & np.isfinite(tau2)  # more clusters than coefficients
    status = np.where(has_enough, studies.status, TOO_FEW)
    fit = robust_fit(effects, np.where(status == CONVERGED, beta, np.nan), bread, independent(variances))
    fit.add_statistics({"tau2": tau2, "tau": np.sqrt(tau2), "n_studies": effects.n_offered, "n_clusters": n_clusters})
    fit.singular, fit.left_out, fit.failures = tau2 == 0, offered.n_offered - effects.n_offered, failures_of(status)
    return fit


CORRELATED_EFFECTS = PoolingMethod(
    _pool,
    statistics=("tau2", "tau", "n_studies", "n_clusters"),
    intervals=("robust",),
    takes_moderators=True,
    options=("correlation",),
)
