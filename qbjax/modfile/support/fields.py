"""The fields of `options_` and `M_` that a file may assign to, and the files that Dynare looks for beside a model."""

from qbjax.modfile.support.entries import applied, harmless, refused, tuning

OPTION_OF_FIELD = {
    "steadystate.nocheck": "nocheck",
    "steady.maxit": "maxit",
    "solve_tolf": "tolf",
    "solve_tolx": "tolx",
    "mh_nblck": "mh_nblocks",
    "optim_opt": "optim",
    "mode_check.status": "mode_check",
    "forecasts.conf_sig": "conf_sig",
    "conditional_likelihood.status": "conditional_likelihood",
    "use_calibration_initialization": "use_calibration",
    "spectraldensity.trigger": "spectral_density",
    "posterior_sampler_options.posterior_sampling_method": "posterior_sampling_method",
}
"""In lower case. Any other field that has the name of an option stands for that option."""

OPTIONS_FIELDS = (
    harmless("""
        verbosity rplottype smpl timing debug threads nointeractive graphics no_graph xtick xticklabel console_mode
        impulse_responses irf_opt maxnumberofbytes maximumnumberofmegabytes prior_interval me_plot_tol trace_plot_ma
        mh_autocorrelation_function_size parallel parallel_info number_of_grid_points_for_kde figures graph_save_formats
        block use_dll bytecode simul ep bnlms pfwee stack_solve_algo no_homotopy lmmcp osr ms bvar
    """)
    | tuning(
        """dynatol gstep jacobian_tolerance solve_randomize_initial_guess trust_region_initial_step_bound_factor
        gmhmaxlik csminwel newrat simplex cmaes simpsa solveopt saopt particleswarm gradient_method gradient_epsilon
        hessian lyapunov_fp lyapunov_db lyapunov_srs dr_cycle_reduction dr_logarithmic_reduction convergence maxit_
        slowc mode_check mh_tune_jscale posterior_sampler_options marginal_data_density""",
        "It tunes an algorithm that is not used here.",
    )
    | refused("risky_steadystate", "Remove it, for the deterministic steady state.")
)
"""Those that stand for no option. An entry covers the fields inside it too."""

MODEL_FIELDS = (
    applied("params Sigma_e Correlation_matrix H Correlation_matrix_ME")
    | harmless("""
        fname dname endo_names_long endo_names_tex exo_names_long exo_names_tex param_names_long param_names_tex
        sigma_e_is_diagonal
    """)
    | refused("Skew_e", "Shocks are normal here. Remove their skewness.")
)

COMPANIONS = applied("_steadystate.m _prior_restrictions.m")
