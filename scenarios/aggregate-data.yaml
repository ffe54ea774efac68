# Aggregate data: each study reports a standardised mean difference, on one outcome or two.
# Extend it, and set any knob in `grid` or `let`.
name: aggregate-data
description: one estimate per study and outcome, with known sampling variances
seed: 2015

knobs:
  studies:
    default: 10
    meaning: the number of studies
    valid: studies >= 2 and studies == floor(studies)
  effect:
    default: 0.3
    meaning: the mean effect on the first outcome
  i2:
    default: 0.5
    meaning: heterogeneity, as a share of the total variance of a study of the typical size; it sets tau2
    valid: i2 >= 0 and i2 < 1
  tau2:
    default: i2 / (1 - i2) * 4 / size
    meaning: the variance of the effects between studies; given directly, it overrides i2
    valid: tau2 >= 0
  size:
    default: 100
    meaning: participants in the median study, whose sampling variance is 4 / size
    valid: size >= 4
  size_spread:
    default: 0.5
    meaning: the SD of the log of the study sizes
    valid: size_spread >= 0
  outcomes:
    default: 2
    meaning: with 1 the second outcome is not drawn, and the multivariate estimators are left out
    valid: outcomes in [1, 2]
  second_effect:
    default: effect
    meaning: the mean effect on the second outcome
  rho_within:
    default: 0.5
    meaning: the correlation of a study's two sampling errors
    valid: abs(rho_within) <= 1
  rho_between:
    default: 0.5
    meaning: the correlation of a study's two true effects
    valid: abs(rho_between) <= 1
  missing_share:
    default: 0
    meaning: the share of studies that lack one outcome, completely at random; half of them lack each
    valid: missing_share >= 0 and missing_share <= 1

let:
  lacking: where(outcomes == 1, 0, round(missing_share * studies))

data:
  study:
    count: studies
    n: max(round(lognormal(log(size), size_spread)), 4)
    v1: 4 / n
    v2: v1
    theta1, theta2: mvnormal([effect, second_effect], [sqrt(tau2), sqrt(tau2)], rho_between)
    drawn1, drawn2: mvnormal([theta1, theta2], [sqrt(v1), sqrt(v2)], rho_within)
    y1: where(index <= lacking and index % 2 == 0, missing, drawn1)
    y2: where(outcomes == 1 or (index <= lacking and index % 2 == 1), missing, drawn2)

observed: [y1, y2, v1, v2, n]

estimands:
  effect: {term: y1, truth: effect}
  difference: {term: y1 - y2, truth: effect - second_effect}

estimators:
  fixed: &univariate {method: aggregate, formula: y1 ~ 1, variance: v1, pooling: fixed, terms: {effect: Intercept}}
  dl: {<<: *univariate, pooling: dl}
  reml: {<<: *univariate, pooling: reml}
  reml-hksj: {<<: *univariate, pooling: reml, interval: hksj}
  multivariate-reml: &both
    method: multivariate
    outcomes: [y1, y2]
    variances: [v1, v2]
    correlation: $rho_within
    when: outcomes == 2
  riley: {<<: *both, fit: riley}
  pseudo-reml: {<<: *both, fit: pseudo_reml}
