# Two-arm trials of which some give participant data and the rest only their arms' summaries, after Yamaguchi (2013)
# and Agarwala, Park and Roy (2021). Extend it, and set any knob in `grid` or `let`.
name: ipd-mix
description: trials with a treatment-covariate interaction, only some of which give participant data
seed: 2013

knobs:
  studies:
    default: 10
    meaning: the number of trials
    valid: studies >= 2 and studies == floor(studies)
  size:
    default: 200
    meaning: participants in the median trial
    valid: size >= 8
  ipd_share:
    default: 0.3
    meaning: the share of trials that give participant data
    valid: ipd_share >= 0 and ipd_share <= 1
  selection:
    default: random
    meaning: which trials give it; favourable takes those with the largest observed effects (availability bias)
    labels: {random: {}, largest: {}, favourable: {}, best: {}, sequential: {}}
  outcome:
    default: continuous
    meaning: a normal outcome with SD 1 and a normal covariate, or a binary outcome and a binary covariate
    labels:
      continuous: {family: gaussian}
      binary: {family: binomial}
  effect:
    default: 0.4
    meaning: the treatment effect at the average covariate, as a mean difference or a log odds ratio
  interaction:
    default: 0.2
    meaning: how the effect changes with a participant's covariate
  ecological_bias:
    default: 0
    meaning: how much more it changes with a trial's mean covariate
  covariate_spread:
    default: 0.5
    meaning: the SD of the trials' mean covariates (of their logits, if binary); within a trial a normal covariate has SD 1
    valid: covariate_spread >= 0
  allocation_spread:
    default: 0.2
    meaning: the share treated is uniform within this distance of a half
    valid: allocation_spread >= 0 and allocation_spread <= 0.4
  level_sd:
    default: 0.2
    meaning: the SD of the trials' control levels
    valid: level_sd >= 0

let:
  asked: round(ipd_share * studies)
  normal_outcome: outcome == "continuous"
  average: where(normal_outcome, 0, 0.5)

data:
  study:
    count: studies
    n: max(round(lognormal(log(size), 0.4)), 20)
    share: uniform(0.5 - allocation_spread, 0.5 + allocation_spread)
    level: normal(0, level_sd)
    location: normal(0, covariate_spread)
    precision: 1 / (level_sd^2 + where(normal_outcome, 1, 4) / n)
    ipd: >-
      where(selection == "random", shuffle(index) <= asked,
      where(selection == "largest", rank(-n) <= asked,
      where(selection == "favourable", rank(mean(y, by=study, where=trt == 0) - mean(y, by=study, where=trt == 1)) <= asked,
      where(selection == "best", best_ipd(asked, share, precision), sequential_ipd(asked, share, precision)))))
  person:
    count: n
    trt: allocate(share)
    z: where(normal_outcome, normal(location, 1), bernoulli(expit(location)))
    eta: >-
      level + 0.3 * (z - average)
      + trt * (effect + interaction * (z - average) + ecological_bias * (mean(z, by=study) - average))
    y: where(normal_outcome, normal(eta, 1), bernoulli(expit(eta)))

observed: [y, trt, z]

estimands:
  within: {term: within, truth: interaction}
  across: {term: across, truth: interaction + ecological_bias}
  effect: {term: trt, truth: effect}

reference: full-ipd

estimators:
  full-ipd: {method: interaction, covariate: z, family: $family, fit: ipd, sees: all}
  ipd-only: {method: interaction, covariate: z, family: $family, fit: ipd}
  meta-regression: {method: interaction, covariate: z, family: $family, fit: meta_regression}
  riley: {method: interaction, covariate: z, family: $family, fit: riley}
  sipd: {method: sipd, covariate: z, family: $family}
  two-stage: {method: two_stage, formula: y ~ trt, family: $family, interval: hksj}
  combined: {method: combined, family: $family}
