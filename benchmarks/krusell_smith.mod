// The Krusell-Smith example of sequence-jacobian. The households' Jacobians replace the last two equations, which
// only give the steady state.
var K A C Y r w Z;
varexo e;
parameters alpha delta rho r_ss Z_ss;
alpha = 0.11; delta = 0.025; rho = 0.8; r_ss = 0.01;
Z_ss = (alpha/(r_ss + delta))^(-alpha);
model;
  r = alpha*Z*K(-1)^(alpha - 1) - delta;
  w = (1 - alpha)*Z*K(-1)^alpha;
  Y = Z*K(-1)^alpha;
  Z - Z_ss = rho*(Z(-1) - Z_ss) + e;
  [name='capital market']
  A = K;
  [name='saving']
  r = r_ss;
  [name='spending']
  C = Y - delta*K;
end;
steady_state_model;
  r = r_ss; Z = Z_ss; K = (alpha*Z/(r + delta))^(1/(1 - alpha)); A = K;
  Y = Z*K^alpha; w = (1 - alpha)*Y; C = Y - delta*K;
end;
shocks; var e; stderr 0.01; end;
