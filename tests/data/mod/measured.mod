// A growth model with a lagged observable, a state that no series needs, and correlated measurement errors.
var c k a y change g tally;
varexo e u;
parameters alpha beta rho;
alpha = 0.3; beta = 0.97; rho = 0.8;

model;
  1/c = beta/c(+1)*(alpha*y(+1)/k + 0.9);
  y = a*k(-1)^alpha;
  k = 0.9*k(-1) + y - c*g;
  log(a) = rho*log(a(-1)) + e;
  log(g) = 0.5*log(g(-1)) + u;
  change = y/y(-1);
  tally = 0.5*tally(-1) + 0.5*c;
end;

steady_state_model;
  a = 1; g = 1; change = 1;
  k = (alpha/(1/beta - 0.9))^(1/(1 - alpha));
  y = k^alpha; c = y - 0.1*k; tally = c;
end;

varobs change c y;

shocks;
  var e; stderr 0.02;
  var u; stderr 0.01;
  corr e, u = 0.3;
  var c; stderr 0.01;
  var y; stderr 0.02;
  corr c, y = -0.4;
end;

estimated_params; rho, 0.8; end;
