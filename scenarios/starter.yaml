name: starter
description: two-arm trials with a varying effect, in the long form
seed: 1
replicates: 1000

grid:                           # every combination is a cell
  studies: [3, 10]
  tau: [0, 0.4]

let:                            # constants, and values derived from them or from the grid
  effect: 0.5

data:                           # nested levels, outermost first; each sees the variables above it
  study:
    count: studies
    control: normal(0, 1)
    difference: normal(effect, tau)
  person:
    count: 60
    trt: allocate(0.5)          # half of each study
    y: normal(control + difference * trt, 1)

observed: [y, trt]              # all that the estimators get, beside the levels' own columns

estimands:
  effect: {term: trt, truth: effect}

estimators:                     # metasim list shows the methods; yours is {method: "file.py:function"}
  fixed: {method: two_stage, formula: y ~ trt, pooling: fixed}
  random: {method: two_stage, formula: y ~ trt, pooling: reml, interval: hksj}
  multilevel: {method: mixed, formula: y ~ trt + factor(study) + (0 + trt | study), df: satterthwaite}
