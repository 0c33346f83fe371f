// Two series share the trend z. The trend p is not seen. Both have a unit root if root is one.
var z g y c p;
varexo e u v;
parameters root rho level drift;
root = 0.9; rho = 0.6; level = 2; drift = 0.01;

model;
  log(z/level) = root*log(z(-1)/level) + 0.3*log(g(-1)) + e;
  log(g) = rho*log(g(-1)) - 0.2*log(g(-2)) + u;
  y = z^2*g*(y(-1)/level^2)^0.3;
  log(c) = 0.5*log(c(+1)) + 0.25*log(y) + v;
  log(p/level) = root*log(p(-1)/level) + log(g);
end;

steady_state_model;
  z = level; g = 1; y = level^2; c = level; p = level;
end;

varobs y c;

shocks;
  var e; stderr 0.02;
  var u; stderr 0.03;
  var v; stderr 0.01;
  corr e, u = 0.3;
  var c; stderr 0.015;
end;

estimated_params; rho, 0.6; end;
