# This machine: metasim run scenario.yaml --config configs/local.yaml
backend: local   # worker processes, through joblib
jobs: auto       # one for each processor that this process may use; or a number. --jobs overrides it
