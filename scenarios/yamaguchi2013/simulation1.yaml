# Yamaguchi (2013), Simulation 1 (Tables VI and VII): ten trials with aggregate data only.
seed: 2013
replicates: 10000

grid:
  sigma2_y: [40, 20, 10]
  sigma2_z: [20, 40, 80]

let: {trials: 10, ipd_trials: 0, theta: 5, mu: 0.05, gamma_a: 0.05, gamma_w: 0.1, sigma2_z_ipd: sigma2_z}

data:
  study:
    count: trials
    size: 8000 / trials
    location: normal(30, sqrt(10))
    spread: sqrt(where(index <= ipd_trials, sigma2_z_ipd, sigma2_z))
    ipd: index <= ipd_trials
  patient:
    count: size
    trt: allocate(0.5)
    z: normal(location, spread)
    zbar: mean(z, by=study)
    y: normal(20 + mu * z + trt * (theta + gamma_a * zbar + gamma_w * (z - zbar)), sqrt(sigma2_y))

observed: [y, trt, z]

estimands:
  gamma_a: {term: across, truth: gamma_a}
  gamma_w: {term: within, truth: gamma_w}

reference: full_ipd

estimators:
  full_ipd: {method: interaction, covariate: z, fit: ipd, sees: all}
  meta_regression: {method: interaction, covariate: z, fit: meta_regression}
  marginal_ml: {method: interaction, covariate: z, fit: marginal_ml}
