function note_start(model, estimated, priors, start, kernel)
  % Notes the estimated parameters, in Dynare's order, with their starting values and the log kernel there.
  names = {};
  if ~isempty(start)
    kinds = {'var_exo', 'stderr', model.exo_names, 1; 'var_endo', 'stderr', model.endo_names, 1;
             'corrx', 'corr', model.exo_names, 1:2; 'corrn', 'corr', model.endo_names, 1:2;
             'skew_exo', 'skew', model.exo_names, 1; 'param_vals', '', model.param_names, 1};
    for kind = kinds'
      [field, prefix, declared, columns] = kind{:};
      for row = estimated.(field)'
        names{end + 1} = strtrim([prefix ' ' strjoin(declared(row(columns))', ', ')]);
      end
    end
  end
  bayesian = isfield(priors, 'pshape') && any(priors.pshape > 0);
  write_note(struct('names', {names}, 'start', start, 'initial', kernel, 'bayesian', bayesian), false);
end
