#!/usr/bin/env bash
# usage: jobs/scaling.sh [ARGUMENTS OF drivers/scaling.py]
# The scaling benchmarks on this machine: times up to its cores, counts on 4 to 16 ranks that share them.
set -euo pipefail
root=$(dirname "${BASH_SOURCE[0]}")/..

exec "${HPCSV_PYTHON:-$root/.venv/bin/python}" "$root/drivers/scaling.py" "$@"
