citation: >-
  Zhang Y (2019). A multi-level mixed-effects model for individual participant data meta-analysis. PhD dissertation in
  Biostatistics, The Pennsylvania State University.
remark: Outside Table 3-4 the dissertation prints only ranges over many cells, so agreement there is weak evidence.

rules:
  - when: {family: "*"}
    scenario: "{family}.yaml"
    replicates: 1000
  - when: {table: 3-4, method: proposed, icc: [0.1, 0.2, 0.4, 0.5]}
    estimator: proposed_at_zero
    note: >-
      Over the fits whose variance of the effect is zero. The paper blames its N of about 550 on non-convergence, but that
      share and its SEs are those of these fits.
  - when: {table: 3-4, method: two_stage_random}
    note: The paper's code keeps a negative tau2, so a few wild replicates drive these figures and no two runs agree well.
  - when: {table: text_5}
    note: A rough remark on SAS's optimiser, not a property of the method.
  - when: {table: text_4.3.2, family: binary3, method: "two_stage_*"}
    note: >-
      At low ICC our two-stage means lie nearer the truth, and cover more often, than the published range. The cause is not
      known.
  - when: {dataset: sodium}
    note: Needs the participant data, which are not public.
  - when: {dataset: sodium, method: "two_stage_*"}
    script: sodium.py:figures
    note: Pooled from the trials' printed intervals; in place of an MCSE stands the spread that their rounding leaves.
