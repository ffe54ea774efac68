citation: >-
  Yamaguchi Y (2013). Meta-analysis methods based on simulated individual patient data. PhD thesis, Osaka University.

rules:
  - {when: {table: [VI, VII]}, scenario: simulation1.yaml}
  - {when: {table: [VIII, IX]}, scenario: simulation2.yaml}
  - {when: {table: XI}, scenario: simulation3.yaml}
  - {when: {table: [XII, XIII]}, scenario: simulation4.yaml}
  - {when: {table: text_4.2.2}, scenario: power.yaml}
  - {when: {measure: mean_abs_diff_from_reference}, measure: distance}
  - when: {table: text_4.2.2, method: full_ipd}
    note: The printed power is that of sigma2_z = 40, not of the stated 20.
  - when: {table: VII, method: marginal_ml}
    note: >-
      Without patient data this likelihood is nearly flat and has several maxima, so the figure depends on the optimiser and
      its start, which the thesis does not give.
  - when: {table: text_4.2.2, method: meta_regression}
    note: The thesis rejects above 1.69, where 0.268 of our statistics lie. This figure is for the two-sided 10% test.
  - when: {table: VIII, measure: rmse, method: [full_ipd, meta_regression, marginal_ml, riley]}
    note: >-
      In theory this is 0.048 for full_ipd and 0.049 for meta_regression in every cell. The printed values scatter from 0.046
      to 0.050, more than 10,000 replicates explain.
  - when: {table: IX, ipd_trials: 1, sigma2_z_ipd: 80, method: [only_ipd, riley], measure: rmse}
    note: The exact value is sqrt(2 * 40 / (80 * 197)) = 0.0712.
  - when: {table: IX, ipd_trials: 1, sigma2_z_ipd: 40, method: marginal_ml, measure: bias}
    note: A gap of 0.004, a twentieth of the estimate's SD and just past the allowance; chance, or the optimiser.
  - when: {table: VIII, method: only_ipd, ipd_trials: [2, 4]}
    note: A slope from two trials has no finite variance, and from four very heavy tails, so no two runs agree.
  - when: {table: XI, ipd_percent: 1, method: sipd_bayes, measure: model_se}
    note: >-
      Ours are 1-3% larger, also with a chain twenty times as long. With 60 patients the slopes' signs are in doubt, and a
      random walk that seldom changes them gives smaller SEs; the thesis does not give its step size.
  - when: {table: [XII, XIII], measure: [bias, mse]}
    note: The published values scatter more than 5000 replicates explain, as full_ipd's show over ipd_trials.
  - when: {table: XIII, method: sipd_bayes, measure: model_se}
    note: >-
      The published SEs are 3-11% too small for the thesis's own MSEs. One random number shared by all arms of a set would
      do that; ours are independent.
  - when: {table: [XII, XIII], ipd_trials: 1, heterogeneity: high, method: [riley, sipd_bayes]}
    note: About 3% of these replicates have no finite estimate. We count them as failed; the thesis does not say what it did.
  - when: {data: "*"}
    note: Needs the patient data, which the thesis does not give.
  - when: {data: "*", method: [single_trial, fixed_effect, meta_regression, ad_logistic]}
    script: examples.py:figures
    note: From the printed summaries, whose rounding moves the last digits.
  - when: {method: ad_logistic}
    note: The shares of boys are printed to two digits, which leaves this slope anywhere from -14 to -6.
