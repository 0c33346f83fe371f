function note_after(command, last)
  % Notes what a command has computed. `last` says that the file has no command below it.
  global M_ oo_ options_ estim_params_ earlier_results_
  note = struct('failed', false, 'last', last, 'shocks', {M_.exo_names});
  note.variables = M_.endo_names(1:M_.orig_endo_nbr);
  level = oo_.steady_state;
  if isfield(oo_.dr, 'ys') && ~any(strcmp(command, {'steady', 'resid', 'check'}))
    level = oo_.dr.ys;
  end
  if options_.logged_steady_state
    level = exp(level);
  end
  try
    residuals = evaluate_static_model(level, [oo_.exo_steady_state; oo_.exo_det_steady_state], M_.params, M_, options_);
    note.residual = max(abs(residuals));
  end
  fields = {};
  switch command
    case 'steady'
      note.steady_state = oo_.steady_state(1:M_.orig_endo_nbr);
      note.unique = is_isolated(level);
    case 'check'
      quiet = setfield(options_, 'noprint', true);
      [~, note.determinate] = check(M_, quiet, oo_);
    case 'stoch_simul'
      note.failed = evalin('base', 'info(1)') ~= 0;
      note.listed = oo_.var_list;
      note.periods = options_.periods;
      note.unique = is_isolated(level);
      fields = {'irfs'};
      if options_.periods == 0
        fields = {'irfs', 'mean', 'var', 'variance_decomposition', 'conditional_variance_decomposition'};
        note.horizons = options_.conditional_variance_decomposition;
      end
    case {'estimation', 'calib_smoother'}
      fields = {'SmoothedVariables', 'SmoothedShocks', 'forecast', 'MarginalDensity'};
      if strcmp(command, 'estimation')
        note = with_mode(note, oo_, options_.mode_compute);
      end
    case 'method_of_moments'
      options = evalin('base', 'options_mom_');
      note = with_mode(note, oo_.mom, options.mode_compute);
      note.method = options.mom.mom_method;
      note.estimate = get_all_parameters(set_counts(estim_params_), M_);
      for name = {'data_moments', 'model_moments', 'Q', 'MarginalDensity'}
        if isfield(oo_.mom, name{1})
          note.(name{1}) = oo_.mom.(name{1});
        end
      end
    case {'forecast', 'conditional_forecast'}
      fields = {command};
    case 'shock_decomposition'
      if size(oo_.shock_decomposition, 1) >= M_.orig_endo_nbr
        note.decomposition = oo_.shock_decomposition(1:M_.orig_endo_nbr, :, :);
      end
    case 'identification'
      saved = load([M_.dname '/identification/' M_.fname '_identif.mat']);
      for name = {'moments', 'spectrum', 'minimal', 'reducedform'}
        point = saved.(['ide_' name{1} '_point']);
        if isfield(point, 'ino')
          note.identified.(name{1}) = ~point.ino;
        end
      end
    case 'model_comparison'
      fields = {'Model_Comparison'};
  end
  for name = intersect(fields, fieldnames(oo_))(:)'
    note.(name{1}) = oo_.(name{1});
  end
  if isfield(note, 'irfs')
    % A MAT file cuts the names of fields short.
    [note.irf_names, note.irfs] = deal(fieldnames(note.irfs), cell2mat(struct2cell(note.irfs)));
  end
  write_note(note, false);
  for [earlier, name] = earlier_results_
    if isstruct(earlier) && isfield(oo_, name)
      for [value, key] = oo_.(name)
        earlier.(key) = value;
      end
    elseif isfield(oo_, name)
      continue
    end
    oo_.(name) = earlier;
  end
end

function note = with_mode(note, results, optimizer)
  note.searched = ~isequal(optimizer, 0);
  if isfield(results, 'posterior') && isfield(results.posterior, 'optimization')
    found = results.posterior.optimization;
    for name = {'mode', 'log_density', 'Variance'}
      if isfield(found, name{1})
        note.(name{1}) = found.(name{1});
      end
    end
  end
end

function estimated = set_counts(estimated)
  counts = {'nvx', 'var_exo'; 'nvn', 'var_endo'; 'ncx', 'corrx'; 'ncn', 'corrn'; 'nsx', 'skew_exo'; 'np', 'param_vals'};
  estimated.nendoinit = 0;
  for pair = counts'
    estimated.(pair{1}) = rows(estimated.(pair{2}));
  end
end

function isolated = is_isolated(level)
  % With a unit root the steady states form a line, and a numerical search may end anywhere on it.
  global M_ oo_ options_
  isolated = true;
  if ~options_.steadystate_flag
    try
      exogenous = [oo_.exo_steady_state; oo_.exo_det_steady_state];
      jacobian = feval([M_.fname '.static_g1'], level, exogenous, M_.params, M_.static_g1_sparse_rowval, ...
                       M_.static_g1_sparse_colval, M_.static_g1_sparse_colptr);
      isolated = rank(full(jacobian)) == M_.endo_nbr;
    end
  end
end
