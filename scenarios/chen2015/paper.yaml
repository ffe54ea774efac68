citation: >-
  Chen Y, Hong C, Riley RD (2015). An alternative pseudolikelihood method for multivariate random-effects meta-analysis.
  Statistics in Medicine 34:361-380.

rules:
  - when: {tau2: "*"}
    scenario: simulation.yaml
    estimand: delta
  - when: {m: 10, method: riley, measure: [model_se, coverage]}
    note: >-
      With 10 studies our SEs run 1-4% below the paper's, and coverage 0.01-0.02. The authors may have dropped the fits where
      their optimiser failed; we keep every fit.
  - when: {measure: singular}
    note: >-
      The paper does not define a singular fit, and seems to look at the correlation alone. Ours also counts a variance of
      zero.
  - when: {dataset: [zhao, thompson]}
    note: These data were not available.
  - when: {dataset: sasse}
    script: prostate.py:figures
  - when: {dataset: sasse, method: [pseudo_reml, univariate]}
    note: With tau2 by ML, which is what the printed result matches. By REML, as simulated, Pseudo-REML gives p = 0.077.
