"""The options that define the Kalman filter and its data, and those of `calib_smoother` and `shock_decomposition`."""

from qbjax.modfile.support.entries import applied, harmless, omitted, refused, tuning
from qbjax.modfile.support.solving import DISPLAY, SOLVER

DATA = applied("datafile xls_sheet xls_range nobs first_obs prefilter logdata")

FILTER = (
    DATA
    | applied("presample loglinear lik_init diffuse_filter kalman_algo harvey_scale_factor conditional_likelihood")
    | tuning(
        """fast_kalman_filter kalman_tol diffuse_kalman_tol riccati_tol rescale_prediction_error_covariance
        use_univariate_filters_if_singularity_is_detected use_univariate_smoother_if_singularity_is_detected
        no_init_estimation_check_first_obs smoother_redux""",
        "One exact Kalman filter serves for all.",
    )
    | applied("heteroskedastic_filter")
    | refused(
        "skewed_kalman_prune_tol skewed_kalman_rank_deficiency_transform skewed_kalman_mvnlogcdf",
        "Shocks are normal here. Remove the options of the skewed filter.",
    )
)

SMOOTHER = (
    applied("smoother frequentist_smoother filtered_vars filter_step_ahead smoothed_state_uncertainty")
    | harmless("selected_variables_only")
    | omitted("filter_covariance filter_decomposition", "That output of the filter is not computed.")
)

OPTIONS = {
    "calib_smoother": DISPLAY | SOLVER | FILTER | SMOOTHER | applied("parameter_set"),
    "shock_decomposition": DISPLAY
    | SOLVER
    | FILTER
    | applied("parameter_set use_shock_groups init_state")
    | harmless("colormap")
    | refused("with_epilogue forecast_type", "Remove it, for the usual decomposition over the sample."),
}
