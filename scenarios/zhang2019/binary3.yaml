# Zhang (2019), chapter 4: a binary outcome on three levels, in the designs of the continuous one.
extends: continuous3.yaml

knobs:
  covariates:
    labels:   # with common covariates the code declares treatment categorical, which gives each arm an effect
      common: {study_terms: (1 | study) + (1 | study:trt)}
      distinct: {study_terms: (1 + trt || study)}

let:
  unit: 0.1
  within: pi^2 / 3
  split: [1, 2, 0]

estimands:
  log_or: {term: trt, truth: effect}

estimators:
  two_stage_fixed: &two_stage
    method: two_stage
    formula: y ~ trt + bc + age + $sex + factor(race) + diabetes + cvd + (1 + bc || centre)
    family: binomial
    fit: pql
    pooling: fixed
  two_stage_random: {<<: *two_stage, pooling: dl, truncate: false, failed: miss}   # the code keeps a negative tau2
  two_stage_random_truncated: {<<: *two_stage, pooling: dl}
  one_stage_fixed:
    method: one_stage
    formula: y ~ trt + bc + age + $sex + factor(race) + diabetes + cvd
    family: binomial
  proposed:
    method: mixed
    formula: >-
      y ~ trt + bc + age + $sex + factor(race) + diabetes + cvd + ss_mean + ss_std + order
      + $study_terms + (1 + bc || centre)
    family: binomial
    fit: pql
    df: containment
