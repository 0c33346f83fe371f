function log_prior = restricted_prior_restrictions(M_, dr, ys, exo, exo_det, options_, dataset_, dataset_info)
% A normal prior on the long-run effect of a shock to g on inflation.
for k = 1:M_.param_nbr
    eval([M_.param_names{k} ' = M_.params(' int2str(k) ');']);
end
log_prior = log(normpdf(kappa/(1 - rho), 1, 0.4));
