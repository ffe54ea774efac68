citation: >-
  Wang A (2016). Meta-analytic estimation techniques for non-convergent repeated-measure clustered data. PhD dissertation,
  Virginia Commonwealth University.
remark: >-
  Tables 6 to 24 state 1000 replicates but behave as means of 100, so they are judged on 100. The dissertation reports no
  coverage; ours is shown above. A random split covers about one time in eight, as its model has no random slope while the
  effect varies between clusters.
show: {scenario: splits.yaml, estimand: log_or}

rules:
  - {when: {template: "*"}, scenario: generators.yaml}
  - {when: {estimand: p11}, estimand: p1}
  - {when: {estimand: p12}, estimand: p2}
  - {when: {measure: convergence}, note: "The share of SAS's fits that converged, which is no property of the method."}
  - {when: {sizes: "*"}, scenario: splits.yaml, estimand: log_or, replicates: 100}
  - {when: {measure: [tau2, eta, "sigma*"]}, estimand: "{measure}", measure: mean}
  - when: {method: "k*_bivariate_ml", groups: 1}
    note: >-
      With a free covariance most of these fits have no maximum and are dropped, so the figures depend on the optimiser. The
      printed tau2 does not follow from the printed matrix.
  - when: {method: "k*_stevens_taylor", measure: [eta, tau2, model_se]}
    note: >-
      Eta is not identified, so it and tau2 reflect where the iteration stops. Ours stays near dl2's tau2, as the paper's
      does in most rows.
  - when: {table: 3, groups: 1, template: normal, generator: mvn, estimand: p2, measure: emp_se}
    note: For two occasions both generators have the same law, and the paper prints 0.024 for the other one.
  - when: {effect: 0, method: "k*", measure: rejection}
    note: >-
      An estimate with an SD of 0.27 is tested with an SE of 0.02, so nearly 9 in 10 reject. The printed figure looks like the
      share that does not.
