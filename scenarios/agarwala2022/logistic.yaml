# Agarwala, Park and Roy (2021), Table 6. Every share of IPD is fitted to the same data sets.
seed: 2021
replicates: 500

grid:
  k: [50, 100]
  n: [100, 500]

data:
  study:
    count: k
    # The text draws the share treated uniformly; the published results fit these five blocks.
    share: at([0.1, 0.4, 0.5, 0.6, 0.9], ceil(5 * index / k))
    alpha: normal(0.5, sqrt(0.5))
    beta: normal(0.5, sqrt(0.5))
  person:
    count: n
    trt: bernoulli(share)
    y: bernoulli(expit(alpha + beta * trt))

observed: [y, trt]

estimands:
  beta: {term: trt, truth: 0.5}

reference: ipd_100

estimators:
  ipd_0: {method: combined, family: binomial, sees: 0}
  ipd_20: {method: combined, family: binomial, sees: 5 * index <= k}
  ipd_40: {method: combined, family: binomial, sees: 5 * index <= 2 * k}
  ipd_60: {method: combined, family: binomial, sees: 5 * index <= 3 * k}
  ipd_80: {method: combined, family: binomial, sees: 5 * index <= 4 * k}
  ipd_100: {method: combined, family: binomial, sees: all}
