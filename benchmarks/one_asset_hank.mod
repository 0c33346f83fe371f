// The one-asset HANK example of sequence-jacobian. The households' Jacobians replace the last three equations, which
// only give the steady state.
var Y w pi r rstar Div Tax A C NE;
varexo e;
parameters mu kappa phi B r_ss rho;
mu = 1.2; kappa = 0.1; phi = 1.5; B = 5.6; r_ss = 0.005; rho = 0.61;
model;
  # cost = mu/(mu - 1)/(2*kappa)*log(1 + pi)^2*Y;
  Div = Y - w*Y - cost;
  1 + r = (1 + rstar(-1) + phi*pi(-1))/(1 + pi);
  rstar - r_ss = rho*(rstar(-1) - r_ss) - e;
  log(1 + pi) = kappa*(w - 1/mu) + Y(+1)/Y*log(1 + pi(+1))/(1 + r(+1));
  Tax = r*B;
  A = B;
  Y = C + cost;
  [name='saving']
  r = r_ss;
  [name='spending']
  C = 1;
  [name='labour']
  NE = Y;
end;
steady_state_model;
  Y = 1; w = 1/mu; pi = 0; r = r_ss; rstar = r_ss; Div = 1 - w; Tax = r*B; A = B; C = 1; NE = 1;
end;
shocks; var e; stderr 0.0025; end;
