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
cluster-generic-submit-cmd: >-
  submit() {{
  mkdir -p .snakemake/slurm_logs &&
  sbatch_said=$(sbatch --parsable --job-name {rule} --output .snakemake/slurm_logs/%j.log
  --cpus-per-task {threads} --mem {resources.mem_mb} --time {resources.runtime}
  $(grep -m1 -Eo 'slurm_(account|partition)": ("[^"]+|[0-9]+)' "$1" | sed -E 's/slurm_/--/; s/": "?/=/')
  "$1") &&
  echo "$sbatch_said" | grep -E '^[0-9]+(;|$)' | tail -n 1 | cut -d ';' -f 1; }}; submit

# It is given the job's id. A job that SLURM has forgotten has failed; while SLURM does not answer, it is running.
cluster-generic-status-cmd: >-
  state() {
  case $(squeue -h -t all -o %T -j "$1" 2>&1 | tail -n 1) in
  COMPLETED) echo success;;
  *FAIL*|CANCELLED|DEADLINE|OUT_OF_MEMORY|PREEMPTED|TIMEOUT|*"Invalid job id"*|"") echo failed;;
  *) echo running;;
  esac; }; state
max-status-checks-per-second: 5

cluster-generic-cancel-cmd: scancel
