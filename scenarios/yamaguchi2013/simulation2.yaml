# Yamaguchi (2013), Simulation 2 (Tables VIII and IX): some of twenty trials give patient data.
extends: simulation1.yaml

grid:
  ipd_trials: [1, 2, 4, 8, 16]
  sigma2_z_ipd: [40, 80]

let: {trials: 20, sigma2_y: 40, sigma2_z: 80}

estimators:
  full_ipd:
  meta_regression:
  marginal_ml:
  only_ipd: {method: interaction, covariate: z, fit: ipd}
  riley: {method: interaction, covariate: z, fit: riley}
