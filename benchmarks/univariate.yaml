data:
  study:
    count: 10
    v: uniform(0.05, 0.5)
    y: normal(0, sqrt(v + 0.1))
estimands:
  mean: {term: Intercept, truth: 0}
estimators:
  dl: {method: aggregate, formula: y ~ 1, variance: v, pooling: dl}
  reml: {method: aggregate, formula: y ~ 1, variance: v, pooling: reml}
