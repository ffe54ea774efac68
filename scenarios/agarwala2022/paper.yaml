citation: >-
  Agarwala N, Park J, Roy A (2021). Efficient integration of aggregate data and individual participant data in one-way mixed
  models. arXiv:2105.01157.

rules:
  - {when: {allocation: "*"}, script: "selection.py:closed_forms"}
  - {when: {table: [1, 2]}, note: "An input of the design, not a result."}
  - {when: {table: text_2.3.1, method: ad_ma}, note: The paper cuts 0.7957 short.}
  - {when: {table: figure_3_caption}, note: "The caption repeats Figure 1's value; the text has 0.44."}
  - {when: {table: 3}, script: "selection.py:table3"}
  - when: {table: 4}
    script: selection.py:table4
    note: >-
      With equal variances 48 sets tie for best, so the count measures only how ties are broken. With unequal ones it depends
      on how the variances are drawn and estimated, which the paper leaves open.
  - {when: {table: [6, text_3.2]}, scenario: logistic.yaml, estimator: "ipd_{ipd_percent}"}
  - {when: {data: wvs}, note: Needs the World Values Survey file.}
  - {when: {data: yusuf_subsample}, note: The paper's random subsample of the trials' participants was not published.}
