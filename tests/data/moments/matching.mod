@#include "economy.inc"
varobs y g p;
estimated_params;
  rho, 0.6, beta_pdf, 0.6, 0.15;
  kappa, 0.25, gamma_pdf, 0.3, 0.1;
  stderr e, 0.45, inv_gamma_pdf, 0.5, 0.2;
end;
path = [0.36 0.22 NaN 0.13];
matched_irfs;
  var g; varexo e; periods 1, 2:5; values 0.52, (path); weights 400, 100;
  var p; varexo e; periods 1 2 3; values 0.5 0.35 0.2; weights 90;
  varexo u; var y; periods 1:2; values -0.6; weights 20;
end;
method_of_moments(mom_method=irf_matching, mode_compute=4, nograph, plot_priors=0);

matched_irfs_weights;
  g(1), e, p(1), e, -60;
  p(2), e, g(2), e, 25;
  y(2), u, y(2), u, 2*4;
end;
method_of_moments(mom_method=irf_matching, mode_compute=4, nograph, plot_priors=0);

matched_irfs(overwrite);
  var g; varexo e; periods 2:3; values 60; weights 0.01;
  var p; varexo e; periods 1 2; values 90 75; weights 0.02;
  var y; varexo u; periods 1; values -240; weights 0.01;
end;
matched_irfs_weights(overwrite);
  g(2:3), e, p(1:2), e, 0.004;
end;
method_of_moments(mom_method=irf_matching, relative_irf, mode_compute=4, nograph, plot_priors=0);

method_of_moments(mom_method=irf_matching, irf_matching_file=in_percent, mode_compute=4, nograph, plot_priors=0);
