# When an effect varies between clusters, random parts cannot see it: every part holds the same clusters. Their pooled
# interval then covers about one time in eight. Splitting by cluster, or a random slope, restores the coverage.
name: varying-effect
description: split-and-recombine beside a random slope, when the effect varies between clusters
seed: 2016
replicates: 400

grid:
  effect_sd: [0, 0.7]

data:
  cluster:
    count: 20
    level: normal(-1, 0.5)
    change: normal(0.9, effect_sd)
    counts: multinomial(5000, binary_patterns([expit(level), expit(level + change)], 0.2, unreachable="nearest"))
  subject:
    count: 4
    pattern: index - 1
    weight: at(counts, index)
  occasion:
    count: 2
    time: index - 1
    y: where(time, pattern % 2, pattern // 2)

observed: [y, time]

estimands:
  log_or: {term: time, truth: 0.9}

estimators:
  random-slope: &model
    method: mixed
    formula: y ~ time + (1 + time | cluster)
    family: binomial
    fit: pql
    scale: estimated
    ar1_within: subject
    ar1_time: time
    df: containment
  five-parts:
    method: split_recombine
    parts: 5
    strata: [cluster]
    analysis: {<<: *model, formula: y ~ time + (1 | cluster), df: normal}
  by-cluster: {method: split_recombine, by: cluster, analysis: {<<: *model, formula: y ~ time, df: normal}}
