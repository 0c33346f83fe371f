// Smets and Wouters (2007), equations 1-14, at the posterior mode of their Table 1.
// A name that ends in 0 belongs to the economy with flexible prices and wages.

@#define economies = ["", "0"]

@#for s in economies
var y@{s} c@{s} i@{s} q@{s} k@{s} ks@{s} z@{s} rk@{s} l@{s} w@{s} real_rate@{s};
@#endfor
var mc pie r tfp premium spending efficiency policy price_markup wage_markup price_news wage_news;
var output_growth consumption_growth investment_growth wage_growth hours inflation interest;
varexo e_a e_b e_g e_i e_r e_p e_w;

parameters alpha psi varphi sigma_c lambda Phi iota_w xi_w iota_p xi_p sigma_l r_pi r_dy r_y rho
           rho_a rho_b rho_g rho_i rho_r rho_p rho_w mu_p mu_w rho_ga pi_bar beta_bar l_bar gamma_bar;

varphi = 5.48; sigma_c = 1.39; lambda = 0.71; xi_w = 0.73; sigma_l = 1.92; xi_p = 0.65; iota_w = 0.59; iota_p = 0.22;
psi = 0.54; Phi = 1.61; r_pi = 2.03; rho = 0.81; r_y = 0.08; r_dy = 0.22; pi_bar = 0.81; beta_bar = 0.16;
l_bar = -0.1; gamma_bar = 0.43; alpha = 0.19; rho_a = 0.95; rho_b = 0.18; rho_g = 0.97; rho_i = 0.71; rho_r = 0.12;
rho_p = 0.90; rho_w = 0.97; mu_p = 0.74; mu_w = 0.88; rho_ga = 0.52;

model(linear);
# delta = 0.025;
# gamma = 1 + gamma_bar/100;
# discount = gamma^(1 - sigma_c)/(1 + beta_bar/100);
# habit = lambda/gamma;
# survival = (1 - delta)/gamma;
# rental = gamma/discount - 1 + delta;
# i_share = alpha*(gamma - 1 + delta)/rental;
# c_share = 1 - 0.18 - i_share;
# wages_over_c = (1 - alpha)/1.5/c_share;
# patience = (1 - habit)/(1 + habit)/sigma_c;
# inertia = (1 + discount)*gamma^2*varphi;

@#for s in economies
y@{s} = c_share*c@{s} + i_share*i@{s} + alpha*z@{s} + spending;
(1 + habit)*c@{s} = habit*c@{s}(-1) + c@{s}(+1) + (sigma_c - 1)*wages_over_c/sigma_c*(l@{s} - l@{s}(+1))
                    - (1 + habit)*(patience*real_rate@{s} - premium);
i@{s} = (i@{s}(-1) + discount*i@{s}(+1))/(1 + discount) + q@{s}/inertia + efficiency;
q@{s} = discount*survival*q@{s}(+1) + (1 - discount*survival)*rk@{s}(+1) - real_rate@{s} + premium/patience;
y@{s} = Phi*(alpha*ks@{s} + (1 - alpha)*l@{s} + tfp);
ks@{s} = k@{s}(-1) + z@{s};
psi*z@{s} = (1 - psi)*rk@{s};
k@{s} = survival*k@{s}(-1) + (1 - survival)*(i@{s} + inertia*efficiency);
rk@{s} = w@{s} + l@{s} - ks@{s};
@#endfor

tfp = alpha*rk0 + (1 - alpha)*w0;
w0 = sigma_l*l0 + (c0 - habit*c0(-1))/(1 - habit);

real_rate = r - pie(+1);
mc = alpha*rk + (1 - alpha)*w - tfp;
(1 + discount*iota_p)*(pie - price_markup) = iota_p*pie(-1) + discount*pie(+1)
    + (1 - discount*xi_p)*(1 - xi_p)/xi_p/(10*(Phi - 1) + 1)*mc;
(1 + discount)*(w - wage_markup) = w(-1) + discount*(w(+1) + pie(+1)) - (1 + discount*iota_w)*pie + iota_w*pie(-1)
    - (1 - discount*xi_w)*(1 - xi_w)/xi_w/(10*0.5 + 1)*(w - sigma_l*l - (c - habit*c(-1))/(1 - habit));
r = rho*r(-1) + (1 - rho)*(r_pi*pie + r_y*(y - y0)) + r_dy*(y - y0 - y(-1) + y0(-1)) + policy;

tfp = rho_a*tfp(-1) + e_a;
premium = rho_b*premium(-1) + e_b;
spending = rho_g*spending(-1) + e_g + rho_ga*e_a;
efficiency = rho_i*efficiency(-1) + e_i;
policy = rho_r*policy(-1) + e_r;
price_news = e_p;
wage_news = e_w;
price_markup = rho_p*price_markup(-1) + price_news - mu_p*price_news(-1);
wage_markup = rho_w*wage_markup(-1) + wage_news - mu_w*wage_news(-1);

output_growth = gamma_bar + y - y(-1);
consumption_growth = gamma_bar + c - c(-1);
investment_growth = gamma_bar + i - i(-1);
wage_growth = gamma_bar + w - w(-1);
hours = l_bar + l;
inflation = pi_bar + pie;
interest = 100*((1 + pi_bar/100)*gamma/discount - 1) + r;
end;

steady_state_model;
@#for name in ["output", "consumption", "investment", "wage"]
@{name}_growth = gamma_bar;
@#endfor
hours = l_bar;
inflation = pi_bar;
interest = 100*((1 + pi_bar/100)*(1 + gamma_bar/100)^sigma_c*(1 + beta_bar/100) - 1);
end;

shocks;
var e_a; stderr 0.45;
var e_b; stderr 0.24;
var e_g; stderr 0.52;
var e_i; stderr 0.45;
var e_r; stderr 0.24;
var e_p; stderr 0.14;
var e_w; stderr 0.24;
end;

varobs output_growth consumption_growth investment_growth wage_growth hours inflation interest;
