@#include "economy.inc"
varobs g p;
estimated_params;
  rho, 0.6, 0, 0.99;
  kappa, 0.25, 0, 2;
  mu, 0.4;
  stderr e, 0.45, 0, 3;
end;
matched_moments;
  g;
  g^2;
  g*p;
  p*g;
  p*p;
  g*g(-1);
  g(-1)*p;
  p*g(2);
end;
method_of_moments(mom_method=GMM, datafile='series.csv', bartlett_kernel_lag=4, nograph);
method_of_moments(mom_method=GMM, datafile='series.csv', prefilter=1, first_obs=11, nobs=100, nograph,
                  weighting_matrix=['identity_matrix'], weighting_matrix_scaling_factor=10);
method_of_moments(mom_method=GMM, datafile='series.csv', weighting_matrix=['weights.mat'], nograph);

estimated_params(overwrite);
  rho, 0.6, beta_pdf, 0.6, 0.15;
  kappa, 0.25, gamma_pdf, 0.3, 0.1;
  mu, 0.4, normal_pdf, 0.2, 0.5;
  stderr e, 0.45, uniform_pdf, , , 0, 2;
end;
method_of_moments(mom_method=GMM, datafile='series.csv', penalized_estimator, bartlett_kernel_lag=4, nograph,
                  weighting_matrix=['optimal', 'optimal'], weighting_matrix_scaling_factor=3, plot_priors=0);
