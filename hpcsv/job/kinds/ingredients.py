"""Digests of the code and files that a user's model is made from, so that a change to them is noticed."""

import ast
import hashlib
import os
from collections.abc import Iterator, Mapping
from importlib.machinery import EXTENSION_SUFFIXES
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from hpcsv.core.errors import InputError


def digest_keys(value: Any, folder: Path) -> Any:
    """The keys as JSON values, with the content of a file in place of its name."""
    if isinstance(value, Mapping):
        return {key: digest_keys(item, folder) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [digest_keys(item, folder) for item in value]
    if isinstance(value, str | Path) and os.path.isfile(path := folder / os.path.expanduser(value)):
        return f"a file with the digest {_digest_file(path)}"
    return value if isinstance(value, bool | int | str) else str(value)


def digest_code(module: str, folder: Path) -> dict[str, str]:
    """The module, and those that it imports from `folder` or from its own package. Comments do not count.

    The imports are read from the source, since `sys.modules` depends on what else the process has done.
    """
    package = module.partition(".")[0]
    if package == "hpcsv":
        return {}
    home = folder if _locate(package, folder) else _home_of(package) or folder
    digests: dict[str, str] = {}
    waiting = [module]
    while waiting:
        name = waiting.pop()
        top = name.partition(".")[0]
        if not name or name in digests or top == "hpcsv":
            continue
        waiting.append(name.rpartition(".")[0])
        if (path := _locate(name, home if top == package else folder)) is None:
            continue
        try:
            tree = ast.parse(path.read_bytes())
        except (SyntaxError, ValueError, OSError):  # compiled, or broken in a way that importing it will report
            digests[name] = _digest_file(path)
            continue
        digests[name] = hashlib.sha256(ast.unparse(tree).encode()).hexdigest()[:12]
        waiting.extend(_imports(tree, name.split(".") + ["__init__"] * (path.name == "__init__.py")))
    return digests


def _imports(tree: ast.AST, place: list[str]) -> Iterator[str]:
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = (place[: -node.level] if node.level else []) + ([node.module] if node.module else [])
            yield from (".".join([*base, alias.name]) for alias in node.names)


def _locate(name: str, root: Path) -> Path | None:
    stem = root.joinpath(*name.split("."))
    paths = (Path(f"{stem}{ending}") for ending in ("/__init__.py", *EXTENSION_SUFFIXES, ".py"))
    return next(filter(os.path.isfile, paths), None)


def _home_of(package: str) -> Path | None:
    try:
        spec = find_spec(package)
    except ValueError:  # made in memory, as __main__ may be
        return None
    places = [] if spec is None else spec.submodule_search_locations or [spec.origin or ""]
    return next((Path(place).parent for place in places if place), None)


def _digest_file(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()[:12]
    except OSError as error:
        raise InputError(f"{path} cannot be read ({error.strerror}): mend its permissions") from None
