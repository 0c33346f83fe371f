@#include "economy.inc"
varobs g p;
estimated_params;
  rho, beta_pdf, 0.6, 0.15;
  kappa, gamma_pdf, 0.3, 0.1;
  lambda, gamma_pdf, 1, 0.1;
  mu, normal_pdf, 0.5, 0.1;
  nu, normal_pdf, 1.5, 0.1;
  stderr e, inv_gamma_pdf, 0.5, 0.2;
  corr e, u, normal_pdf, 0.3, 0.1;
end;
identification(nograph);

estimated_params_remove;
  lambda;
  nu;
end;
identification(parameter_set=calibration, ar=2, nograph);
