# Wang (2016), Tables 6 to 13 and 17 to 24: every split and rule, on 5000 subjects to a cluster.
# It follows the code of Appendix B where that and the text differ.
seed: 2016
replicates: 1000

grid:
  groups:
    1: {fixed: time, effect_term: time, pair: [Intercept, Intercept + time], difference: second - first}
    2: {fixed: time * trt, effect_term: "time:trt", pair: ["time + time:trt", time], difference: first - second}
  clusters: [10, 20, 40]
  sizes: [balanced, unbalanced]
  effect: [0.2, 0.1, 0]
exclude:
  - (groups == 1 or sizes == "balanced") and (clusters != 20 or effect != 0.2)
  - clusters != 20 and effect != 0.2

data:
  cluster:
    count: clusters
    baseline: normal(0.25, 0.1)
  arm:
    count: groups
    trt: index == 1
    later: where(groups == 1, normal(0.45, 0.1), where(trt, normal(baseline + effect, 0.2), normal(0.25, 0.1)))
    p1: where(baseline < 0, 0.001, where(baseline > 1, 0.999, baseline))
    p2: where(later < 0, 0.001, where(later > 1, 0.999, later))
    size: round(normal(5000 / groups, where(sizes == "balanced", 0, 100 * groups)))
    counts: multinomial(size, binary_patterns([p1, p2], 0.2, unreachable="cut_points"))
  subject:   # one for each of the patterns 00, 01, 10 and 11, standing for all who have it
    count: 4
    pattern: index - 1
    weight: at(counts, index)
  occasion:
    count: 2
    time: index - 1
    y: where(time, pattern % 2, pattern // 2)

observed: [y, time, trt]

estimands:
  log_or: {term: $effect_term, truth: "logit(0.25 + effect) - logit(0.25)"}
  tau2: {term: tau2($effect_term)}
  eta: {term: eta($effect_term)}
  sigma11: {term: var(first)}
  sigma12: {term: "cov(first, second)"}
  sigma22: {term: var(second)}

estimators:
  full_pql: &model
    method: mixed
    formula: y ~ $fixed + (1 | cluster)
    family: binomial
    fit: pql
    restricted: false
    scale: estimated
    ar1_within: subject
    ar1_time: time
  cluster_dl2: &by_cluster {method: split_recombine, by: cluster, analysis: {<<: *model, formula: y ~ $fixed}}
  k2_dl2: &at_random {method: split_recombine, parts: 2, strata: [cluster, trt], analysis: *model}
  k3_dl2: {<<: *at_random, parts: 3}
  k4_dl2: {<<: *at_random, parts: 4}
  k5_dl2: {<<: *at_random, parts: 5}
  k6_dl2: {<<: *at_random, parts: 6}
  k2_stevens_taylor: {<<: *at_random, parts: 2, rule: stevens_taylor}
  k3_stevens_taylor: {<<: *at_random, parts: 3, rule: stevens_taylor}
  k4_stevens_taylor: {<<: *at_random, parts: 4, rule: stevens_taylor}
  k5_stevens_taylor: {<<: *at_random, parts: 5, rule: stevens_taylor}
  k6_stevens_taylor: {<<: *at_random, parts: 6, rule: stevens_taylor}
  cluster_bivariate_ml:
    <<: *by_cluster
    rule: bivariate_ml
    pair: $pair
    terms: &bivariate {log_or: $difference, tau2: "var(first) + var(second) - 2 * cov(first, second)"}
  k5_bivariate_ml: &free   # its tables print covariances beside variances of zero, as SAS allows
    {<<: *at_random, parts: 5, rule: bivariate_ml, pair: $pair, terms: *bivariate, semidefinite: false}
  k6_bivariate_ml: {<<: *free, parts: 6}
