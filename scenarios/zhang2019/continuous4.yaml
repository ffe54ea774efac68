# Zhang (2019), chapter 3: a continuous outcome with repeated visits.
# The code declares treatment categorical, so each arm of a study has its own slope in time.
extends: model.yaml

grid:
  design:
    10Balance: {studies: 10, balanced: 1, centres: [6, 10], people: [24, 70]}
    6Balance: {studies: 6, balanced: 1, centres: [4, 8], people: [20, 30]}
    10Imbalance:
      studies: 10
      balanced: 0
      centres: [4, 4, 4, 8, 8, 8, 12, 12, 12, 12]
      people: [16, 16, 16, 16, 20, 20, 20, 20, 26, 26]
    6Imbalance: {studies: 6, balanced: 0, centres: [3, 3, 6, 6, 9, 9], people: [16, 16, 20, 20, 20, 20]}
  icc: [0.1, 0.2, 0.3, 0.4, 0.5]
  covariates: [common, distinct]

let:
  visits: 1
  unit: 1
  within: 225
  split: [1, 2, 3]

estimands:
  slope_difference: {term: "trt:t", truth: effect}

estimators:
  two_stage_fixed: &two_stage
    method: two_stage
    formula: y ~ trt:t + t + body_weight + bc + age + $sex + race + diabetes + cvd + (1 | centre) + (1 | person)
    pooling: fixed
  two_stage_random: {<<: *two_stage, pooling: dl, truncate: false, failed: miss}   # the code keeps a negative tau2
  two_stage_random_truncated: {<<: *two_stage, pooling: dl}
  one_stage_fixed:
    method: one_stage
    formula: y ~ trt:t + t + body_weight + bc + age + $sex + factor(race) + diabetes + cvd
  proposed:
    method: mixed
    formula: >-
      y ~ trt:t + t + body_weight + bc + age + $sex + factor(race) + diabetes + cvd + ss_mean + ss_std + order
      + (1 | study) + (0 + t | study:trt) + (1 | centre) + (1 | person)
    df: containment
