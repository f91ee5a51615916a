#!/usr/bin/env bash
# usage: qsub -v JOB=job.toml jobs/pbs.sh
# PBS gives no warning before the limit, so hpcsv keeps the time: --walltime stays five minutes below it.
# On exit status 75 the work is saved, and the script submits itself again.
#PBS -N hpcsv
#PBS -l select=1:ncpus=4:mpiprocs=4
#PBS -l walltime=01:00:00
#PBS -j oe
#PBS -r y
set -uo pipefail
cd "$PBS_O_WORKDIR" || exit
export HPCSV=${HPCSV:-.venv/bin/hpcsv} WALLTIME=${WALLTIME:-00:55:00}

# Load your site's MPI module here.
mpirun -n "$(wc -l <"$PBS_NODEFILE")" "$HPCSV" run "${JOB:?give the job file with -v JOB=...}" --walltime "$WALLTIME"
status=$?

if ((status == 75)); then
  qsub -v JOB,HPCSV,WALLTIME "${BASH_SOURCE[0]}"
fi
exit "$status"
