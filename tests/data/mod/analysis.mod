// A growth model with a long lag, a lagged shock, a unit root in p, correlated shocks, and a shock without variance.
var c k y z g p;
varexo idle e u v;
parameters alpha beta rho;
alpha = 0.3; beta = 0.96; rho = 0.8;

model;
1/c = beta*alpha*y(+1)/(k*c(+1));
c*g + k = y;
y = z*k(-1)^alpha;
log(z) = rho*log(z(-1)) - 0.1*log(z(-2)) + e + idle;
log(g) = 0.5*log(g(-1)) + u + 0.3*e(-1);
log(p) = log(p(-1)) + 0.2*log(z) + v;
end;

steady_state_model;
z = 1; g = 1; p = 2;
k = (alpha*beta)^(1/(1 - alpha));
y = k^alpha;
c = y - k;
end;

shocks;
var e; stderr 0.02;
var u; stderr 0.03;
var v; stderr 0.01;
corr e, u = 0.4;
end;
