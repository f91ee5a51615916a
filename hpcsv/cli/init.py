"""hpcsv init [NAME]"""

import argparse
from importlib.resources import files

from hpcsv.core.errors import InputError, suggest
from hpcsv.core.parallel import Comm

_TEMPLATES = files("hpcsv.job") / "templates"


def template_names() -> list[str]:
    return sorted(file.name.removesuffix(".toml") for file in _TEMPLATES.iterdir() if file.name.endswith(".toml"))


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", default="qg", help=f"one of {', '.join(template_names())}; qg by default")


def run(arguments: argparse.Namespace, comm: Comm) -> None:
    if arguments.name not in template_names():
        raise InputError(
            f"there is no job '{arguments.name}' to start from; {suggest(arguments.name, template_names())}"
        )
    if comm.rank == 0:
        print((_TEMPLATES / f"{arguments.name}.toml").read_text(encoding="utf-8"), end="")
