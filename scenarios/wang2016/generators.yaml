# Wang (2016), Tables 3 and 5: both generators of correlated binary outcomes, and the unsplit model.
seed: 2016
replicates: 500

grid:
  groups:
    1: {fixed: time}
    2: {fixed: time * control}
  template: [uniform, beta, normal]
  generator: [multinomial, mvn]

data:
  cluster:
    count: 20
    control: groups == 2 and index > 10
    low: &low where(template == "uniform", uniform(0.15, 0.35), where(template == "beta", beta(11, 31), normal(0.25, 0.1)))
    low_again: *low
    high: where(template == "uniform", uniform(0.35, 0.55), where(template == "beta", beta(10, 12), normal(0.45, 0.1)))
    later: where(control, low_again, high)
    p1: where(low < 0, 0.001, low)
    p2: where(later < 0, 0.001, where(later > 1, 0.999, later))
  subject:
    count: 100
    pair: mvbinary([p1, p2], 0.2, where(generator == "mvn", "normal", "multinomial"), "cut_points")
  occasion:
    count: 2
    time: index - 1
    y: at(pair, index)

observed: [y, time, control]

estimands:
  p1: {term: expit(Intercept)}
  p2: {term: expit(Intercept + time)}
  p21: {term: expit(Intercept + control)}
  p22: {term: "expit(Intercept + control + time + time:control)"}
  risk_change: {term: expit(Intercept + time) - expit(Intercept)}
  risk_change_difference:
    term: >-
      expit(Intercept + time) - expit(Intercept)
      - expit(Intercept + control + time + time:control) + expit(Intercept + control)
  log_or_time: {term: time}
  log_or_interaction: {term: "-time:control"}
  cluster_variance: {term: var(cluster)}
  rho: {term: rho}

estimators:
  full_pql:
    method: mixed
    formula: y ~ $fixed + (1 | cluster)
    family: binomial
    fit: pql
    restricted: false
    scale: estimated
    ar1_within: subject
    ar1_time: time
