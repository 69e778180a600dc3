# What `snakemake --cluster "sbatch ..."` used to do. For another scheduler, copy this and change the three commands.
# They are written out here, not kept in scripts, so that they work from any folder. Name your account and partition with
#   --default-resources slurm_account=ACCOUNT slurm_partition=PARTITION
executor: cluster-generic
jobs: 100 # queued or running at once
local-cores: 2 # for the light rules, which run where Snakemake does
retries: 2 # each with twice the memory and time
latency-wait: 60
scheduler: greedy

# It is given the job's script, and prints the job's id. The account and the partition may be absent, so they are
# taken from the properties at the head of that script. Snakemake fills in single braces. Where there are several
# clusters, sbatch prints `id;cluster`, which neither squeue nor scancel takes. Choose the cluster with SLURM_CLUSTERS.
# SLURM soon forgets finished jobs, so a job that succeeds leaves a mark, to which a link under its id leads.
cluster-generic-submit-cmd: >-
  submit() {{
  mkdir -p .snakemake/slurm_logs .snakemake/slurm_marks && rm -f "$1.succeeded" &&
  printf '#!/bin/sh\n(\n%s\n) && touch "%s"\n' "$(cat "$1")" "$1.succeeded" >"$1.marking" &&
  sbatch_said=$(sbatch --parsable --job-name {rule} --output .snakemake/slurm_logs/%j.log
  --cpus-per-task {threads} --mem {resources.mem_mb} --time {resources.runtime}
  $(grep -m1 -Eo 'slurm_(account|partition)": ("[^"]+|[0-9]+)' "$1" | sed -E 's/slurm_/--/; s/": "?/=/')
  "$1.marking") &&
  id=$(echo "$sbatch_said" | grep -E '^[0-9]+(;|$)' | tail -n 1 | cut -d ';' -f 1) &&
  ln -sf "$1.succeeded" ".snakemake/slurm_marks/$id" && echo "$id"; }}; submit

# It is given the job's id. A job that SLURM has forgotten or ended is judged by its mark. While SLURM does not answer,
# the job is running.
cluster-generic-status-cmd: >-
  state() {
  case $(squeue -h -t all -o %T -j "$1" 2>&1 | tail -n 1) in
  COMPLETED) echo success;;
  *FAIL*|CANCELLED|DEADLINE|OUT_OF_MEMORY|PREEMPTED|TIMEOUT|*"Invalid job id"*|"")
  if [ -e ".snakemake/slurm_marks/$1" ]; then echo success; else echo failed; fi;;
  *) echo running;;
  esac; }; state
max-status-checks-per-second: 5

cluster-generic-cancel-cmd: scancel
