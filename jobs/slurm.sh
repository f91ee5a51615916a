#!/usr/bin/env bash
# usage: sbatch [-n RANKS] [-t MINUTES] jobs/slurm.sh JOB.toml [ARGUMENTS OF hpcsv run]
# Two minutes before the time limit Slurm warns this script. hpcsv then saves its work and exits
# with 75, and the job goes back into the queue. Allow more than two minutes if an integration is longer.
#SBATCH --job-name=hpcsv
#SBATCH --ntasks=4
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@120
#SBATCH --requeue
#SBATCH --open-mode=append
set -uo pipefail
hpcsv=${HPCSV:-$SLURM_SUBMIT_DIR/.venv/bin/hpcsv}

# Load your site's MPI module here. HPCSV_LAUNCHER may name another launcher, such as "srun --mpi=pmix".
${HPCSV_LAUNCHER:-mpirun} "$hpcsv" run "${1:?give the job file}" "${@:2}" &
launcher=$!
trap 'kill -USR1 "$launcher"; warned=1' USR1

# A signal interrupts wait, which must then be called again for the launcher's own status.
while warned=0; wait "$launcher"; status=$?; ((warned && status > 128)); do :; done

if ((status == 75)); then
  scontrol requeue "$SLURM_JOB_ID"
fi
exit "$status"
