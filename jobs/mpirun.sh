#!/usr/bin/env bash
# usage: jobs/mpirun.sh JOB.toml [RANKS] [ARGUMENTS OF hpcsv run]
# Runs a job on this machine. After a stop or a kill, the same command continues it.
set -euo pipefail
hpcsv=${HPCSV:-$(dirname "${BASH_SOURCE[0]}")/../.venv/bin/hpcsv}

exec mpirun -n "${2:-$(nproc)}" "$hpcsv" run "${1:?give the job file}" "${@:3}"
