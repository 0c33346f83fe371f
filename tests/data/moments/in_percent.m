function [irf, failed] = in_percent(irf, M_, options_mom_, ys)
% Output in percent of its steady state, and the price level in place of inflation.
y = strcmp(M_.endo_names, 'y');
p = find(ismember(M_.endo_names, 'p'));
irf = 100*irf;
irf(:, y, :) = irf(:, y, :)/ys(y);
for shock = 1:M_.exo_nbr
    irf(:, p, shock) = cumsum(irf(1:options_mom_.irf, p, shock));
end
failed = M_.params(strcmp(M_.param_names, 'rho')) > 0.98;
