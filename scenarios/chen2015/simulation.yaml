# Chen, Hong and Riley (2015), section 4: Tables I to III.
seed: 2015
replicates: 5000

grid:
  m: [10, 25]
  tau2: [0.25, 0.1]
  data: [complete, missing]
  rho_w: [-0.5, 0, 0.5]
  rho_b: [-0.5, 0, 0.5]

let:
  # Each outcome is absent from 30% of the studies. The text has 40% of studies lacking one, which its tables do not fit.
  absent: where(data == "missing", round(0.3 * m), 0)

data:
  study:
    count: m
    s1: abs(normal(0.25, sqrt(0.5)))   # the paper's 0.50 is a variance
    s2: abs(normal(0.25, sqrt(0.5)))
    theta1, theta2: mvnormal([0, 0], [sqrt(tau2), sqrt(tau2)], rho_b)
    drawn1, drawn2: mvnormal([theta1, theta2], [s1, s2], rho_w)
    has1: index <= m - absent
    has2: index <= m - 2 * absent or not has1
    y1: where(has1, drawn1, missing)
    y2: where(has2, drawn2, missing)
    v1: s1^2
    v2: s2^2
    # The tables' Riley columns behave as if an absent outcome were entered as 0 with a huge variance.
    filled1: where(has1, drawn1, 0)
    filled2: where(has2, drawn2, 0)
    wide1: where(has1, v1, 1e4)
    wide2: where(has2, v2, 1e4)

observed: [y1, y2, v1, v2, filled1, filled2, wide1, wide2]

estimands:
  delta: {term: y1 - y2, truth: 0}

estimators:
  reml: {method: multivariate, outcomes: [y1, y2], variances: [v1, v2], fit: reml, correlation: $rho_w}
  riley:
    method: multivariate
    outcomes: [filled1, filled2]
    variances: [wide1, wide2]
    fit: riley
    terms: {delta: filled1 - filled2}
  pseudo_reml: {method: multivariate, outcomes: [y1, y2], variances: [v1, v2], fit: pseudo_reml}
