# Yamaguchi (2013), Simulation 3 (Table XI): one trial with patient data, and nine that share the other patients.
extends: simulation2.yaml
replicates: 5000

grid:
  ipd_percent: [1, 5, 10, 20, 40, 80]
  sigma2_z_ipd: [25, 50, 100]

let:
  trials: 10
  ipd_trials: 1
  sigma2_y: 200
  sigma2_z: 100
  theta: -4.958
  mu: -0.042
  gamma_a: -0.079
  gamma_w: -0.2
  other_pairs: 3000 - 30 * ipd_percent

data:
  study:
    size: 2 * where(index == 1, 30 * ipd_percent, other_pairs // 9 + (index - 1 <= other_pairs % 9))
    location: normal(62.69, sqrt(180.8))

estimators:
  full_ipd:
  riley:
  sipd_bayes: {method: sipd, covariate: z}
