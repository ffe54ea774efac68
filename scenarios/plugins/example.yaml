# Copy this folder, and put your own estimator in place of these. The second needs Rscript.
name: plugins
extends: starter
replicates: 200

estimators:
  random:
  robust: {method: "with_statsmodels.py:fit"}
  from-r: {method: "with_r.py:fit", script: least_squares.R}
