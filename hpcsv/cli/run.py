"""hpcsv run JOB"""

import argparse
from pathlib import Path

from hpcsv.cli.arguments import add_batch_arguments
from hpcsv.cli.show import print_results
from hpcsv.core.parallel import Comm
from hpcsv.job.running import run_job
from hpcsv.job.settings import load_job


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("job", type=Path, help="the job file")
    add_batch_arguments(parser)


def run(arguments: argparse.Namespace, comm: Comm) -> None:
    job = load_job(arguments.job, comm)
    run_job(job, comm, walltime=arguments.walltime, groups=arguments.groups)
    print_results(job.output, comm)
