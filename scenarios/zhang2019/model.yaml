# What the four families of Zhang (2019) share. It follows the SAS code of appendices A.1 and B.1 where that and the text
# differ. Each family's file supplies the designs and the constants.
seed: 2019
replicates: 1000

knobs:
  covariates:
    default: common
    labels:
      common: {sex: female}
      distinct: {sex: female + female_second}

let:
  common: covariates == "common"
  between: within * icc / (1 - icc)
  var_study: between * at(split, 1) / (at(split, 1) + at(split, 2) + at(split, 3))
  var_centre: var_study * at(split, 2) / at(split, 1)
  var_person: var_study * at(split, 3) / at(split, 1)
  slopes: 1             # 0 takes the random slopes out of the data
  illness_everywhere: 0
  effect: where(visits, -4, -8) * unit

data:
  study:
    count: studies
    order: index
    u_intercept: normal(0, sqrt(var_study))
    u_effect: normal(0, sqrt(slopes * var_study / 2))
  centre:
    # A balanced design gives the two ends of a uniform; an imbalanced one gives each study's value.
    count: where(balanced, round(uniform(at(centres, 1), at(centres, 2))), at(centres, order))
    size: 2 * ceil(where(balanced, round(uniform(at(people, 1), at(people, 2))), at(people, order)) / 2)
    ss_mean: mean(size, by=study)
    ss_std: sd(size, by=study)
    c_intercept: normal(0, sqrt(var_centre))
    c_slope: where(visits, 0, normal(0, sqrt(slopes * var_centre / 2)))
  person:
    count: size
    trt: allocate(0.5)
    years: round(normal(50, 8))
    cholesterol: round(normal(240, 3))
    female: bernoulli(0.4) * where(common, 1, order == 3)
    female_second: where(common, 0, bernoulli(0.4) * (order == 5))
    race: where(where(common, 1, order == 1), choice([1, 2, 3, 4], [0.5, 0.2, 0.2, 0.1]), 1)
    diabetes: bernoulli(0.4) * where(common or illness_everywhere, 1, order == 7)
    cvd: bernoulli(0.3) * where(common or illness_everywhere, 1, order == 8)
    personal: >-
      -where(common, 4, 3) * female - 4 * female_second + at([0, 4, 6, -0.8], race) + 6 * diabetes + 6 * cvd
      - 0.3 * ss_mean + 1.5 * ss_std - 0.5 * order
    planned: where(visits, choice([5, 4, 3], [0.8, 0.15, 0.05]), 0)
    intercept: u_intercept + c_intercept + where(visits, normal(0, sqrt(var_person)), 0)
  visit:
    count: planned + 1   # the code writes one row more than planned, with the last visit's weight
    t: index
    age: years - mean(years)
    bc: cholesterol - mean(cholesterol)
    measured: where(visits, round(normal(150 - 1.5 * trt * t, 3)), 0)
    pounds: where(visits, where(t > planned, lag(measured), measured), 0)
    body_weight: where(visits, pounds - mean(pounds), 0)
    fixed: personal + 0.2 * bc + 0.2 * age + where(visits, 0.4 * body_weight - t, 0)
    eta: unit * fixed + (effect + u_effect) * trt * t + intercept + c_slope * bc
    y: where(unit == 1, round(normal(220 + eta, 15)), bernoulli(expit(eta)))

observed: [y, trt, t, bc, age, female, female_second, race, diabetes, cvd, body_weight, ss_mean, ss_std, order]
