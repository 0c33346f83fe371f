// A New Keynesian model with sticky wages and flexible prices, so that all income is labour income and hours equal output.
// Households hold the government's one-quarter nominal bonds, and an income tax keeps their real value constant.
// Variables are quarterly. Rates are in percentage points, and the others in percent of steady-state output.
var y (long_name='output'), c (long_name='consumption'), z (long_name='income after tax'),
    pi (long_name='inflation'), i (long_name='interest rate'), r (long_name='realised real return on bonds');
varexo monetary;
parameters beta elasticity wealth indexation slope smoothing response;

// The stored Jacobians were computed at these three values, and do not follow a change here.
beta = 1/1.005;
elasticity = 0.5;
wealth = 0.8;

indexation = 0.5;
slope = 0.02;
smoothing = 0.8;
response = 1.7;

model(linear);
  [name='euler']
  c = c(+1) - elasticity*beta*r(+1);
  [name='goods']
  y = c;
  [name='income']
  z = y - wealth*r;
  [name='return']
  beta*r = i(-1) - pi;
  [name='wages']
  pi - indexation*pi(-1) = beta*(pi(+1) - indexation*pi) + slope*y;
  [name='policy']
  i = smoothing*i(-1) + (1 - smoothing)*response*pi + monetary;
end;

shocks;
  var monetary; stderr 0.2;
end;

estimated_params;
  indexation, beta_pdf, 0.5, 0.2;
  slope, gamma_pdf, 0.03, 0.02;
  smoothing, beta_pdf, 0.7, 0.15;
  response, gamma_pdf, 1.7, 0.15;
  stderr monetary, inv_gamma_pdf, 0.2, 0.2;
end;
