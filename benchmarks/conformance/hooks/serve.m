function serve(patience)
  % Takes jobs from standard input: "preprocess" or "run", a folder and an argument, with tabs between them.
  warning_config();
  root = dynare_config();
  save_default_options('-mat');
  try
    pkg load io
  end
  crash_dumps_octave_core(false);
  home = pwd();
  setenv('CONFORMANCE_NOTES', [home '/notes']);
  % Dynare prints the kernel at the start but does not keep it, and it averages conditional forecasts over draws.
  adapt([root 'estimation/initial_estimation_checks.m'], 'initial_estimation_checks', 'initial_estimation_checks', ...
        'disp([''Initial value of the log', 'note_start(M_, estim_params_, bayestopt_, xparam1, -fval); ');
  adapt([root '+mom/run.m'], 'run', 'noted_moments', ...
        'mom.print_info_on_estimation_settings(', 'note_start(M_, estim_params_, bayestopt_, xparam0, -fval); ');
  adapt([root '+conditional_forecasts/run.m'], 'run', 'mean_forecast', 'randn(', '0*');
  warning('off', 'Octave:shadowed-function');
  addpath([home '/hooks'], [home '/hooks/screen']);
  while true
    printf('ready\n');
    fflush(stdout);
    job = strsplit(input('', 's'), "\t");
    switch job{1}
      case 'preprocess'
        system(sprintf('(cd "%s" && "%s../preprocessor/dynare-preprocessor" %s; echo status $?) >log.txt 2>&1', ...
                       job{2}, root, job{3}));
      case 'run'
        child = fork();
        if child == 0
          run_driver(job{2}, job{3});
        end
        started = tic();
        while waitpid(child, WNOHANG()) == 0
          builtin('pause', 0.2);
          if toc(started) > patience
            kill(child, 9);
          end
        end
      otherwise
        return
    end
  end
end

function adapt(file, old_name, name, anchor, insertion)
  % Puts a renamed copy of one of Dynare's functions among the hooks, with some text before an anchor.
  text = fileread(file);
  assert(~isempty(strfind(text, anchor)), 'This version of Dynare has no "%s" in %s.', anchor, file);
  text = regexprep(strrep(text, anchor, [insertion anchor]), ['\<' old_name '\('], [name '('], 'once');
  out = fopen(['hooks/' name '.m'], 'w');
  fputs(out, text);
  fclose(out);
end

function run_driver(folder, name)
  log = fopen('log.txt', 'w');
  dup2(log, stdout);
  dup2(log, stderr);
  dup2(fopen('/dev/null'), stdin);
  ending.message = '';
  try
    cd(folder);
    evalin('base', [name '.driver']);
  catch failure
    ending.message = ['error: ' failure.message];
  end
  ending.seconds = cputime();
  save('-v6', [getenv('CONFORMANCE_NOTES') '/ending'], '-struct', 'ending');
  fflush(stdout);
  kill(getpid(), 9);
end
