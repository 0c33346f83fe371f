@#include "economy.inc"
varobs g p;
estimated_params;
  rho, 0.6, beta_pdf, 0.6, 0.15;
  kappa, 0.25, gamma_pdf, 0.3, 0.1;
  stderr p, 0.1, inv_gamma_pdf, 0.1, 0.05;
end;
irf_calibration;
  p(2), e, [0.1, 0.45];
  y(1:3), e, [0.2, 0.4];
  p, u, +;
end;
moment_calibration;
  g, g, [0.3, 0.9];
  p, g(-1), [0.4, 1];
  g, p(-(1:2)), [0, 0.55];
  g, y(+1), +;
end;
estimation(datafile='series.csv', endogenous_prior, mode_compute=0, mh_replic=0, nograph, plot_priors=0);
