"""The columns of the results. They are a public contract."""

FORMAT = 2
FIGURES = ("truth", "estimate", "se", "df", "low", "high", "p_value")
TRUTH, ESTIMATE, SE, DF, LOW, HIGH, P_VALUE = range(len(FIGURES))  # the rows of a block's `figures`
LEFT_OUT = "n_studies_left_out"
REPLICATE_COLUMNS = ("replicate", "estimator", "estimand", *FIGURES, "status", "message", "kept", LEFT_OUT)
COUNTS = ("n_replicates", "n_failed", "n_singular", "n_used", "n_wild")
ONE_SIDED = ("rejection_positive", "rejection_negative")
# Of the used fits, those that have what a measure needs; and the measures that rest on each count.
RESTS_ON = {
    "n_with_se": ("model_se", "mean_se", "model_se_error"),
    "n_with_interval": ("coverage", "bias_eliminated_coverage", "width"),
    "n_with_p_value": ("rejection", *ONE_SIDED),
    "n_paired_with_interval": ("coverage_difference",),
}
SHARES = ("coverage", "bias_eliminated_coverage", "rejection", *ONE_SIDED)
MEASURES = (
    *("mean", "bias", "relative_bias", "emp_se", "model_se", "mean_se", "model_se_error", "mse", "rmse"),
    *("coverage", "bias_eliminated_coverage", "rejection", "width", "median_bias", *ONE_SIDED),
)
# Against the reference estimator, on the replicates that both use.
PAIRED = ("precision_gain", "relative_efficiency", "distance", "coverage_difference", "mse_difference")
NEED_TRUTH = (
    *("bias", "relative_bias", "mse", "rmse", "coverage", "median_bias"),
    *("relative_efficiency", "coverage_difference", "mse_difference"),
)
SUMMARY_COLUMNS = (
    *("estimator", "estimand", "truth", *COUNTS),
    *(name for measure in MEASURES for name in (measure, f"{measure}_mcse")),
    "n_paired",
    *(name for measure in PAIRED for name in (measure, f"{measure}_mcse")),
    "failures",
    *RESTS_ON,
    "mean_studies_left_out",
    "truth_mcse",
)
RESERVED = frozenset(REPLICATE_COLUMNS + SUMMARY_COLUMNS)
OK, SINGULAR = "ok", "singular"
INTERNAL_ERROR = "internal_error"  # the status of a fit that met a bug of metasim's
FAILURES = (  # the statuses that metasim gives a failed fit. A plug-in may add its own
    *("separation", "not_estimable", "no_data", "not_converged", "runaway_variance", "not_finite"),
    *("error", "crashed", "timeout", INTERNAL_ERROR),
)
