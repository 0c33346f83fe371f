"""The options of `steady`, `check` and `resid`, and those that many commands share."""

from qbjax.modfile.support.entries import applied, harmless, tuning

DISPLAY = applied("noprint print") | harmless("nograph graph nodisplay graph_format tex dirname")

STEADY_STATE = tuning(
    "solve_algo maxit tolf tolx markowitz fsolve_options homotopy_mode homotopy_steps homotopy_force_continue",
    "The steady state is the closed form, or else a root that is found to full precision.",
)

SOLVER = (
    STEADY_STATE
    | applied("qz_criterium")
    | tuning(
        """dr aim_solver k_order_solver qz_zero_threshold dr_cycle_reduction_tol dr_cycle_reduction_maxiter
        dr_logarithmic_reduction_tol dr_logarithmic_reduction_maxiter""",
        "The model is solved by doubling, to full precision.",
    )
    | tuning(
        "lyapunov lyapunov_complex_threshold lyapunov_fixed_point_tol lyapunov_doubling_tol schur_vec_tol",
        "Variances are computed to full precision.",
    )
)

OPTIONS = {
    "steady": DISPLAY | STEADY_STATE | applied("nocheck") | harmless("non_zero"),
    "check": DISPLAY | SOLVER | applied("nocheck"),
    "resid": DISPLAY | applied("non_zero") | harmless("1"),
}
