#!/usr/bin/env bash
# usage, in the checkout: sbatch [-n RANKS] jobs/scaling.slurm [ARGUMENTS OF drivers/scaling.py]
# Measures on 1, 2, 4, ... of the allocated ranks. The tables go to the job's log.
#SBATCH --job-name=hpcsv-scaling
#SBATCH --ntasks=32
#SBATCH --exclusive
#SBATCH --time=01:00:00
set -euo pipefail
cd "$SLURM_SUBMIT_DIR"

# Load your site's MPI module here. HPCSV_LAUNCHER may name another launcher, such as "srun --mpi=pmix".
${HPCSV_LAUNCHER:-mpirun} -n "$SLURM_NTASKS" "${HPCSV_PYTHON:-.venv/bin/python}" drivers/scaling.py \
  --output "out/scaling-$SLURM_JOB_ID" "$@"
