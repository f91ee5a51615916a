"""Choosing a compiled library, and handing NumPy arrays to it."""

import contextlib
import ctypes
import math
import mmap
import os
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from hpcsv.core.errors import ComputationError, InputError, suggest
from hpcsv.core.layout import Array
from hpcsv.core.parallel import Comm, failing_together

_LANES = {"avx512": 8, "avx2": 4, "portable": 2}
_CACHE_LINE, _HUGE_PAGE = 64, 2**21


class Kernels:
    """The library for one instruction set, whose vectors hold `lanes` doubles."""

    def __init__(self, name: str) -> None:
        self.name, self.lanes = name, _LANES[name]
        try:
            self._library = ctypes.CDLL(str(_path(name)))
        except OSError as error:
            raise ComputationError(
                f"the compiled kernels cannot be loaded ({error}): install hpcsv again with pip, which builds them"
            ) from None

    def call(self, function: str, *arguments: Any) -> int:
        """Call C. Arrays, structures and None go as pointers, floats as doubles and whole numbers as ints."""
        return getattr(self._library, function)(*map(_to_c, arguments))


def _path(name: str) -> Path:
    return Path(__file__).with_name(f"libhpcsv_{name}.so")


def _to_c(argument: Any) -> Any:
    if isinstance(argument, np.ndarray):
        return ctypes.c_void_p(argument.ctypes.data)
    if isinstance(argument, ctypes.Structure):
        return ctypes.byref(argument)
    if isinstance(argument, float):
        return ctypes.c_double(argument)
    return int(argument) if isinstance(argument, np.integer) else argument


_loaded = cache(Kernels)


def available_kernels() -> list[str]:
    """The instruction sets that are built and that this processor runs, fastest first."""
    widest = _loaded("portable").call("widest_lanes")
    return [name for name, lanes in _LANES.items() if lanes <= widest and _path(name).exists()]


def load_kernels(comm: Comm) -> Kernels:
    """The fastest kernels that all ranks run, or those named by the environment variable HPCSV_KERNELS.

    The ranks must agree, since the width of a vector shapes the messages between them.
    """
    with failing_together(comm):
        names = available_kernels()
        if wanted := os.environ.get("HPCSV_KERNELS", "").strip().lower():
            if wanted not in names:
                mend = f"use one of: {', '.join(names)}" if wanted in _LANES else suggest(wanted, names)
                raise InputError(f"HPCSV_KERNELS = '{wanted}' names no kernels that run on this machine; {mend}")
            names = names[names.index(wanted) :]
    offers = comm.allgather(names)
    return _loaded(next(name for name in _LANES if all(name in offer for offer in offers)))


def aligned(shape: int | tuple[int, ...]) -> Array:
    """Zeros that start on a cache line, as arrays of SIMD vectors must. Large ones ask for huge pages."""
    size = math.prod(shape) if isinstance(shape, tuple) else shape
    if 8 * size < _HUGE_PAGE:
        memory, boundary = np.zeros(size + _CACHE_LINE // 8), _CACHE_LINE
    else:
        pages = mmap.mmap(-1, 8 * size + _HUGE_PAGE, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS)
        with contextlib.suppress(AttributeError, OSError):
            pages.madvise(mmap.MADV_HUGEPAGE)
        memory, boundary = np.frombuffer(pages), _HUGE_PAGE
    start = -memory.ctypes.data % boundary // 8
    return memory[start : start + size].reshape(shape)


def point_to(structure: Any, **arrays: Array | None) -> None:
    """Set pointers of a ctypes structure to contiguous arrays, which then live as long as it does."""
    vars(structure).setdefault("arrays", {}).update(arrays)
    for name, array in arrays.items():
        if array is not None and not array.flags.c_contiguous:
            raise ValueError(f"{name} must be contiguous")
        setattr(structure, name, None if array is None else array.ctypes.data)
