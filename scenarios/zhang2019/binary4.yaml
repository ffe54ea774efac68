# Zhang (2019), chapter 4: a binary outcome with repeated visits.
extends: model.yaml

grid:
  design:
    10Balance: {studies: 10, balanced: 1, centres: [6, 10], people: [18, 22]}
    6Balance: {studies: 6, balanced: 1, centres: [4, 8], people: [18, 22]}
    10Imbalance:
      studies: 10
      balanced: 0
      centres: [4, 4, 4, 8, 8, 8, 8, 10, 10, 10]
      people: [16, 16, 16, 20, 20, 20, 20, 24, 24, 24]
    6Imbalance: {studies: 6, balanced: 0, centres: [3, 3, 6, 6, 9, 9], people: [16, 16, 20, 20, 24, 24]}
  icc: [0.1, 0.2, 0.3, 0.4, 0.5]
  covariates: [common, distinct]

let:
  visits: 1
  unit: 0.1
  within: pi^2 / 3
  split: [5, 6, 7]
  illness_everywhere: 1

estimands:
  log_or_slope: {term: "trt:t", truth: effect}

estimators:
  two_stage_fixed: &two_stage
    method: two_stage
    formula: y ~ trt:t + t + body_weight + bc + age + $sex + factor(race) + diabetes + cvd + (1 | centre) + (1 | person)
    family: binomial
    fit: pql
    pooling: fixed
  two_stage_random: {<<: *two_stage, pooling: dl, truncate: false, failed: miss}   # the code keeps a negative tau2
  two_stage_random_truncated: {<<: *two_stage, pooling: dl}
  one_stage_fixed:
    method: one_stage
    formula: y ~ trt:t + t + body_weight + bc + age + $sex + factor(race) + diabetes + cvd
    family: binomial
    scale: estimated
  proposed:
    method: mixed
    formula: >-
      y ~ trt:t + t + body_weight + bc + age + $sex + factor(race) + diabetes + cvd + ss_mean + ss_std + order
      + (1 + trt:t || study) + (1 | centre) + (1 | person)
    family: binomial
    fit: pql
    df: containment
