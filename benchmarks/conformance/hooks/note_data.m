function note_data(options)
  % Notes which data file a command reads. If it is missing, a simulation of the model stands in for it.
  global M_ oo_ options_ estim_params_
  if ~isfield(options, 'datafile') || isempty(options.datafile)
    return
  end
  [~, ~, extension] = fileparts(options.datafile);
  files = strcat(options.datafile, {'', '.m', '.mat', '.csv', '.xls', '.xlsx'});
  if any(isfile(files))
    write_note(struct('datafile', files{find(isfile(files), 1)}), false);
    return
  end
  if ~any(strcmp(extension, {'', '.mat', '.m'}))
    return
  end
  [model, settings] = deal(M_, options_);
  [settings.order, settings.qz_criterium] = deal(1, 1 + 1e-6);
  if ~isempty(estim_params_) && (any(isnan(model.params)) || ~any(model.Sigma_e(:)))
    [start, estimated, ~, ~, ~, model] = set_prior(estim_params_, model, settings);
    model = set_all_parameters(start, estimated, model);
  end
  [rule, info, model.params] = resol(0, model, settings, set_state_space(oo_.dr, model), oo_.steady_state, ...
                                     oo_.exo_steady_state, oo_.exo_det_steady_state);
  if info(1)
    return
  end
  periods = max(200, max([options_.first_obs(:); 1]) + max([options_.nobs(:); 0]));
  randn('state', 1);
  shocks = randn(periods, model.exo_nbr) * real(sqrtm(model.Sigma_e));
  settings.loglinear = false;
  paths = simult_(model, settings, rule.ys, rule, shocks, 1)(:, end - periods + 1:end);
  if options_.loglinear
    paths = ifelse(options_.logdata, log(rule.ys) + paths - rule.ys, rule.ys .* exp(paths - rule.ys));
  end
  for name = options_.varobs(:)'
    data.(name{1}) = paths(strcmp(name{1}, model.endo_names), :)';
  end
  file = [options.datafile ifelse(isempty(extension), '.mat', '')];
  [~] = mkdir(fileparts(make_absolute_filename(file)));
  if strcmp(extension, '.m')
    out = fopen(file, 'w');
    for [series, name] = data
      fprintf(out, '%s = %s;\n', name, mat2str(series, 17));
    end
    fclose(out);
    rehash();
  else
    save('-v6', file, '-struct', 'data');
  end
  write_note(struct('datafile', file, 'stand_in', true), false);
end
