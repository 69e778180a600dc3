# SLURM through its own executor. Name your account and partition on the command line:
#   --default-resources slurm_account=ACCOUNT slurm_partition=PARTITION
executor: slurm
jobs: 100 # queued or running at once
local-cores: 2 # for the light rules, which run where Snakemake does
retries: 2 # each with twice the memory and time
latency-wait: 60
scheduler: greedy

# squeue needs no accounting, but must remember finished jobs: MinJobAge of 300 s, the default, or more.
slurm-status-command: squeue
slurm-init-seconds-before-status-checks: 20
