# SLURM through its own executor. Name your account and partition on the command line:
#   --default-resources slurm_account=ACCOUNT slurm_partition=PARTITION
executor: slurm
jobs: 100 # queued or running at once
local-cores: 2 # for the light rules, which run where Snakemake does
retries: 2 # each with twice the memory and time
latency-wait: 60
scheduler: greedy

# sacct remembers every job, but fails where there is no accounting. squeue then serves, as long as it remembers finished
# jobs: MinJobAge of 300 s, the default, or more. Snakemake evaluates what follows a question mark.
__use_yte__: true
__definitions__:
  - import subprocess
  - accounting = subprocess.run("timeout 30 sacct --noheader --name cmbmaster", shell=True, capture_output=True)
slurm-status-command: ?"squeue" if accounting.returncode else "sacct"
slurm-init-seconds-before-status-checks: 20
