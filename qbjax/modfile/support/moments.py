"""The options of `method_of_moments` and `identification`."""

from qbjax.modfile.support.entries import applied, harmless, refused, tuning
from qbjax.modfile.support.estimation import SAMPLING, SEARCH
from qbjax.modfile.support.filtering import DATA
from qbjax.modfile.support.solving import DISPLAY, SOLVER

OPTIONS = {
    "method_of_moments": DISPLAY
    | SOLVER
    | SEARCH
    | SAMPLING
    | DATA
    | applied("""
        mom_method order penalized_estimator weighting_matrix weighting_matrix_scaling_factor bartlett_kernel_lag
        simulation_method irf_matching_file relative_irf irf_shocks
    """)
    | harmless("verbose pruning drop replic add_tiny_number_to_cholesky")
    | tuning("se_tolx analytic_standard_errors analytic_jacobian", "The Jacobian is exact.")
    | refused(
        "burnin bounded_shock_support seed simulation_multiple hp_filter one_sided_hp_filter bandpass_filter",
        "It belongs to the simulated method of moments. Use mom_method=GMM without it.",
    ),
    "identification": DISPLAY | SOLVER | applied("order parameter_set prior_mc ar"),
}
