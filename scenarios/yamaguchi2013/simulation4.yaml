# Yamaguchi (2013), Simulation 4 (Tables XII and XIII): a binary outcome and a binary covariate.
seed: 2013
replicates: 5000

grid:
  ipd_trials: [1, 2, 4, 8]
  heterogeneity:
    low: {step: 0.05}
    moderate: {step: 0.1}
    high: {step: 0.2}

let:
  theta: 0.5   # printed as -0.5, which does not give the tables' standard errors
  gamma_a: 2
  gamma_w: 1

data:
  study:
    count: 10
    prevalence: 0.5 + (ceil(index / 2) - 3) * step
    ipd: shuffle(index) <= ipd_trials   # the text takes the last trials; the tables fit a random choice
  patient:
    count: 400
    trt: allocate(0.5)
    z: bernoulli(prevalence)
    zbar: mean(z, by=study)
    y: bernoulli(expit(-2 + 0.5 * z + trt * (theta + gamma_a * zbar + gamma_w * (z - zbar))))

observed: [y, trt, z]

estimands:
  gamma_a: {term: across, truth: gamma_a}
  gamma_w: {term: within, truth: gamma_w}

reference: full_ipd

estimators:
  full_ipd: {method: interaction, covariate: z, family: binomial, fit: ipd, sees: all}
  riley: {method: interaction, covariate: z, family: binomial, fit: riley}
  sipd_bayes: {method: sipd, covariate: z, family: binomial}
