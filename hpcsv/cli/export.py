"""hpcsv export OUTPUT"""

import argparse
from pathlib import Path

from hpcsv.core.parallel import Comm
from hpcsv.report.export import export_vectors


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("output", type=Path, help="the job's output folder")
    parser.add_argument("--to", type=Path, metavar="FOLDER", help="where STAGE.nc goes (OUTPUT/export)")
    parser.add_argument("--stage", action="append", default=[], metavar="NAME", help="only this stage; may be repeated")
    parser.add_argument("--variable", action="append", default=[], metavar="NAME", help="only this variable; likewise")
    parser.add_argument("--count", type=int, metavar="N", help="only the N leading vectors")


def run(arguments: argparse.Namespace, comm: Comm) -> None:
    choice = {"stages": arguments.stage, "variables": arguments.variable, "count": arguments.count}
    for path in export_vectors(arguments.output, arguments.to, comm=comm, **choice):
        if comm.rank == 0:
            print(f"Wrote {path}")
