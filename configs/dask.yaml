# Dask, which needs metasim's extra [dask]: metasim run scenario.yaml --config configs/dask.yaml
# Workers need metasim installed, but no shared folder: plug-ins are sent to them, and results come back here.
backend: dask
jobs: auto           # workers to start. As it stands, this is a cluster on this machine

# A scheduler that is already running:
# address: tcp://127.0.0.1:8786

# Or workers started through dask-jobqueue. Keys other than `kind` go to its cluster class.
# jobqueue: {kind: slurm, cores: 8, processes: 8, memory: 8GB, walltime: "01:00:00"}
