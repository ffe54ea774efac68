# Zhang's 12Balance design: about 7000 rows. A replicate is 13 mixed fits and one least squares.
grid:
  icc: [0.3]

let:
  studies: 12
  people: 47
  var_study: 75 * icc / (1 - icc)

data:
  study:
    count: studies
    order: index
    u0: normal(0, sqrt(var_study))
    u1: normal(0, sqrt(var_study / 2))
  centre:
    count: round(uniform(8, 16))
    size: 2 * ceil(round(people * uniform(24 / 47, 70 / 47)) / 2)
    size_mean: mean(size, by=study)
    size_sd: sd(size, by=study)
    c0: normal(0, sqrt(2 * var_study))
    c1: normal(0, sqrt(var_study))
  person:
    count: size
    trt: allocate(0.5)
    years: round(normal(50, 8))
    cholesterol: round(normal(240, 3))
    age: years - mean(years)
    baseline: cholesterol - mean(cholesterol)
    female: bernoulli(0.4)
    race: choice([1, 2, 3, 4], [0.5, 0.2, 0.2, 0.1])
    diabetes: bernoulli(0.4)
    cvd: bernoulli(0.3)
    covariates: 0.2 * baseline + 0.2 * age - 4 * female + at([0, 4, 6, -0.8], race) + 6 * diabetes + 6 * cvd
    setting: -0.3 * size_mean + 1.5 * size_sd - 0.5 * order + u0 + c0
    y: round(normal(220 + (u1 - 8) * trt + covariates + setting + c1 * baseline, 15))

estimands:
  effect: {term: trt, truth: -8}

estimators:
  two-stage-fixed: &two_stage
    method: two_stage
    formula: y ~ trt + baseline + age + female + factor(race) + diabetes + cvd + (1 + baseline || centre)
    pooling: fixed
  two-stage-random: {<<: *two_stage, pooling: dl}
  one-stage:
    method: one_stage
    formula: y ~ trt + baseline + age + female + factor(race) + diabetes + cvd
  multilevel:
    method: mixed
    formula: >-
      y ~ trt + baseline + age + female + factor(race) + diabetes + cvd + size_mean + size_sd + order
      + (1 + trt || study) + (1 + baseline || centre)
    df: containment
