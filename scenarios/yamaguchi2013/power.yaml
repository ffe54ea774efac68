# Yamaguchi (2013), section 4.2.2. Its tests are one-sided at 5%; ours are two-sided at 10%, which adds under 0.005 here.
extends: simulation1.yaml
level: 0.9
grid: {sigma2_y: [40], sigma2_z: [20]}
estimators: [full_ipd, meta_regression]
