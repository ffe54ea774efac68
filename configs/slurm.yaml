# A SLURM job array: metasim submit scenario.yaml --config configs/slurm.yaml
# The nodes must see this Python, the run's folder and any plug-ins at the same paths.
backend: slurm
shards: 20           # tasks in the array; each does the same share of every cell
jobs: 4              # processors for each task
time: "02:00:00"     # for each task. What is unfinished then is done by submitting again
memory: 4G           # for each task
# partition: short
# account: my-group
# sbatch: [--qos=long]        # further options
# setup: [module load R]      # shell lines that run first
