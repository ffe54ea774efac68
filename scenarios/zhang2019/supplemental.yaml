# Zhang (2019), Table 3-4: no random slope in the data, and least squares in the first stage.
extends: continuous3.yaml

grid:
  design:
    12Balance: {studies: 12, balanced: 1, centres: [8, 16], people: [24, 70]}
  icc: [0.1, 0.2, 0.3, 0.4, 0.5]
  covariates: [common]

let:
  slopes: 0

estimators:
  two_stage_fixed: &two_stage
    method: two_stage
    formula: y ~ trt + bc + age + $sex + race + diabetes + cvd
    pooling: fixed
  two_stage_random: {<<: *two_stage, pooling: dl, truncate: false, failed: miss}   # the code keeps a negative tau2
  two_stage_random_truncated: {<<: *two_stage, pooling: dl}
  one_stage_fixed:
    method: one_stage
    formula: y ~ trt + bc + age + $sex + factor(race) + diabetes + cvd
  proposed: &proposed
    method: mixed
    formula: >-
      y ~ trt + bc + age + $sex + factor(race) + diabetes + cvd + ss_mean + ss_std + order
      + (1 + trt || study) + (1 | centre)
    df: containment
  proposed_at_zero: {<<: *proposed, keep: "var(study, trt) == 0"}
