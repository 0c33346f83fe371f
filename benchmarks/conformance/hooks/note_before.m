function note_before(command)
  % Notes a command as failed until it ends, and puts aside earlier results that could be mistaken for its own.
  global oo_ options_ earlier_results_
  if numel(glob([getenv('CONFORMANCE_NOTES') '/*.mat'])) >= 40
    write_note(struct('last', true), false);
    error('Forty commands are enough of a loop.');
  end
  write_note(struct('command', command, 'failed', true), true);
  options_.nograph = true;
  options_.plot_priors = false;
  options_.mode_check.status = false;
  options_.no_graph.shock_decomposition = true;
  fields = {};
  switch command
    case 'stoch_simul'
      fields = {'irfs', 'mean', 'var', 'variance_decomposition', 'conditional_variance_decomposition'};
    case {'estimation', 'calib_smoother'}
      fields = {'SmoothedVariables', 'SmoothedShocks', 'forecast', 'MarginalDensity'};
      note_data(options_);
    case 'method_of_moments'
      evalin('base', 'options_mom_.nograph = true; options_mom_.mode_check.status = false;');
      note_data(evalin('base', 'options_mom_'));
    case 'identification'
      evalin('base', 'options_ident.nograph = true;');
    case 'conditional_forecast'
      evalin('base', 'options_cond_fcst_.replic = 40;');
  end
  earlier_results_ = struct();
  for name = intersect(fields, fieldnames(oo_))(:)'
    earlier_results_.(name{1}) = oo_.(name{1});
    oo_ = rmfield(oo_, name{1});
  end
end
