# Zhang (2019), chapter 3: a continuous outcome on three levels.
extends: model.yaml

grid:
  design:
    12Balance: {studies: 12, balanced: 1, centres: [8, 16], people: [24, 70]}
    8Balance: {studies: 8, balanced: 1, centres: [8, 12], people: [20, 30]}
    12Imbalance:
      studies: 12
      balanced: 0
      centres: [6, 6, 6, 6, 9, 9, 9, 9, 12, 12, 12, 12]
      people: [16, 16, 16, 16, 20, 20, 20, 20, 26, 26, 26, 26]
    8Imbalance: {studies: 8, balanced: 0, centres: [6, 6, 9, 9, 9, 9, 12, 12], people: [16, 16, 20, 20, 20, 20, 26, 26]}
  icc: [0.1, 0.2, 0.3, 0.4, 0.5]
  covariates: [common, distinct]

let:
  visits: 0
  unit: 1
  within: 225
  split: where(icc < 0.25, [1, 3, 0], [1, 2, 0])   # of the variance, over study, centre and participant

estimands:
  mean_difference: {term: trt, truth: effect}

estimators:
  two_stage_fixed: &two_stage
    method: two_stage
    formula: y ~ trt + bc + age + $sex + race + diabetes + cvd + (1 + bc || centre)
    pooling: fixed
  two_stage_random: {<<: *two_stage, pooling: dl, truncate: false, failed: miss}   # the code keeps a negative tau2
  two_stage_random_truncated: {<<: *two_stage, pooling: dl}
  one_stage_fixed:
    method: one_stage
    formula: y ~ trt + bc + age + $sex + factor(race) + diabetes + cvd
  proposed:
    method: mixed
    formula: >-
      y ~ trt + bc + age + $sex + factor(race) + diabetes + cvd + ss_mean + ss_std + order
      + (1 + trt || study) + (1 + bc || centre)
    df: containment
