"""Dynare's statements and blocks, their options, and the options of a file's first line."""

from qbjax.modfile.support.entries import Entries, applied, harmless, omitted, refused, tuning

_JACOBIANS = "Heterogeneous households are not solved here. Compute their Jacobians, and use model.with_block."

_FILTERING = "estimation calib_smoother shock_decomposition"
_NO_FORESIGHT = "There are no deterministic simulations. Use stoch_simul for responses to surprises."

STATEMENTS = (
    applied("""
        var varexo varexo_det parameters predetermined_variables model_local_variable trend_var log_trend_var
        change_type var_remove model_remove model_options varobs load_params_and_steady_state data set_time
        unit_root_vars save_params_and_steady_state external_function
    """)
    | harmless("""
        model_info model_diagnostics write_latex_dynamic_model write_latex_static_model
        write_latex_original_model write_latex_steady_state_model write_latex_definitions write_latex_parameter_table
        write_latex_prior_table collect_latex_files rplot dynatype dynasave print_bytecode_dynamic_model
        print_bytecode_static_model compilation_setup plot_conditional_forecast squeeze_shock_decomposition dsample
        occbin_graph occbin_write_regimes planner_objective osr_params varexobs
        plot_shock_decomposition
    """)
    | refused("periods", "Give periods as an option of stoch_simul.", "stoch_simul")
    | refused("initval_file", "Put the values in an initval block.")
    | refused("histval_file smoother2histval", "Put the values in a histval block.", "forecast conditional_forecast")
    | refused(
        "var_model trend_component_model var_expectation_model pac_model heterogeneity_dimension database",
        "Write out the equations that it stands for.",
    )
    | refused("ramsey_model", "Optimal policy is not derived here. Add a policy rule, or the planner's conditions.")
    | omitted("markov_switching svar svar_global_identification_check", "There are no Markov-switching VARs.")
)

BLOCKS = (
    applied("""
        model steady_state_model model_replace initval endval histval shocks homotopy_setup verbatim estimated_params
        estimated_params_init estimated_params_bounds estimated_params_remove matched_irfs matched_irfs_weights
        matched_moments observation_trends filter_initial_state conditional_forecast_paths moment_calibration
        irf_calibration shock_groups heteroskedastic_shocks
    """)
    | harmless("optim_weights osr_params_bounds ramsey_constraints init2shocks")
    | refused("mshocks shock_paths perfect_foresight_controlled_paths", _NO_FORESIGHT, "forecast")
    | refused("deterministic_trends", "Remove the trends from the data, and the block from the file.", _FILTERING)
    | refused("occbin_constraints", "Occasionally binding constraints are not solved. Remove them.", _FILTERING)
    | refused("pac_target_info", "Write out the equations that it stands for.")
    | omitted("epilogue", "Compute those variables from the results.")
    | omitted("generate_irfs", "Combine the responses to single shocks, which are linear.")
    | omitted("svar_identification", "Use qb.VAR and qb.identification.")
)

REFUSED_COMMANDS = (
    omitted(
        """simul perfect_foresight_setup perfect_foresight_solver perfect_foresight_with_expectation_errors_setup
        perfect_foresight_with_expectation_errors_solver extended_path""",
        _NO_FORESIGHT,
    )
    | omitted("occbin_setup occbin_solver", "Occasionally binding constraints are not solved.")
    | refused("osr", "It sets parameters. Put their optimal values in the file, and remove the command.")
    | refused(
        "ramsey_policy discretionary_policy",
        "Optimal policy is not derived here. Add a policy rule, or the planner's conditions.",
    )
    | omitted("evaluate_planner_objective", "Add welfare to the model as a variable.")
    | omitted("dynare_sensitivity sensitivity", "Map model.solve over draws from the priors with jax.vmap.")
    | omitted("realtime_shock_decomposition initial_condition_decomposition", "Use shock_decomposition.")
    | omitted(
        """bvar_density bvar_forecast bvar_irf sbvar ms_estimation ms_simulation ms_compute_mdd ms_irf ms_forecast
        ms_compute_probabilities ms_variance_decomposition""",
        "Use qb.VAR or qb.BVAR for a vector autoregression.",
    )
    | omitted(
        """heterogeneity_load_steady_state heterogeneity_compute_steady_state heterogeneity_solve
        heterogeneity_simulate""",
        _JACOBIANS,
    )
)
"""They compute results, so each has its place among a run's commands."""

_MODEL = applied("linear balanced_growth_test_tol") | harmless(
    "use_dll block bytecode cutoff mfs static_mfs no_static differentiate_forward_vars parallel_local_files"
)
_NO_AGENTS = refused("heterogeneity", _JACOBIANS)

STATEMENT_OPTIONS: dict[str, Entries] = {
    "var": applied("log deflator log_deflator") | _NO_AGENTS,
    "trend_var": applied("growth_factor"),
    "log_trend_var": applied("log_growth_factor"),
    "model": _MODEL | _NO_AGENTS,
    "model_options": _MODEL,
    "external_function": applied("name nargs")
    | tuning("first_deriv_provided second_deriv_provided", "The function itself is differentiated exactly."),
    "initval": harmless("all_values_required"),
    "endval": harmless("all_values_required") | refused("learnt_in", _NO_FORESIGHT),
    "histval": applied("all_values_required"),
    "homotopy_setup": applied("from_initval_to_endval"),
    "shocks": applied("overwrite") | omitted("surprise learnt_in", _NO_FORESIGHT) | _NO_AGENTS,
    "estimated_params": applied("overwrite"),
    "estimated_params_init": applied("use_calibration"),
    "matched_irfs": applied("overwrite"),
    "matched_irfs_weights": applied("overwrite"),
    "irf_calibration": applied("relative_irf"),
    "shock_groups": applied("name"),
    "heteroskedastic_shocks": applied("overwrite"),
    "data": applied("file xls_sheet xls_range nobs first_obs last_obs")
    | refused(
        "series",
        "Save the series as a table, and name that in the option file.",
        f"{_FILTERING} method_of_moments",
    ),
}
"""Of the statements that are applied. A block that is not here has no options."""

FIRST_LINE = (
    applied("-D -I nostrict exclude_eqs include_eqs")
    | harmless("""
        noclearall onlyclearglobals debug notmpterms savemacro linemacro nolinemacro noemptylinemacro nolog output
        language params_derivs_order nowarn notime transform_unary_ops json jsonstdout jsonderivsimple warn_uninit
        console nograph nointeractive nopathchange nopreprocessoroutput mexext matlabroot parallel
        parallel_follower_open_mode parallel_slave_open_mode parallel_use_psexec fast minimal_workspace compute_xrefs
        stochastic use_dll nocommutativity
    """)
    | refused(
        "onlymacro onlymodel onlyjson parallel_test", "With it Dynare runs none of the file's commands. Remove it."
    )
    | refused("conffile", "A configuration file can set options. Put those in the model file, and remove this.")
)
"""The options of the `dynare` command."""
