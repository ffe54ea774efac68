# Every family of estimators on one grid. Several assume an effect that does not vary between studies, while here it does:
# their coverage shows what that costs.
name: all-estimators
description: the whole bank of estimators on the multicentre grid
extends: multicentre
replicates: 200

grid:
  icc: [0.1, 0.3]
  studies: [6, 12]
  balance: [balanced, unbalanced]
  covariates: [common, distinct]
  ipd_share: [1, 0.5]

data:
  visit:
    y2: round(normal(80 + 0.5 * (y - 220), 10))   # a second outcome

observed: [y, y2, trt, baseline, age, female, female_second, race, diabetes, cvd, size_mean, size_sd, order]

estimators:
  two-stage-fixed:
  two-stage-random:
  one-stage:
  multilevel:
  pseudo-reml:
    method: multivariate
    outcomes: [y, y2]
    first_stage: {formula: "~ trt + baseline + age + (1 | centre)"}
    fit: pseudo_reml
    terms: {effect: y}
  sipd:
    method: sipd
    covariate: age
    sets: 10
    analysis: {method: two_stage, formula: y ~ trt + age}
  combined: {method: combined}
  split-by-study: {method: split_recombine, by: study, analysis: {method: mixed, formula: y ~ trt + age + (1 | centre)}}
  split-at-random:
    method: split_recombine
    parts: 3
    strata: [centre, trt]
    analysis: {method: mixed, formula: y ~ trt + age + (1 | study) + (1 | centre)}
