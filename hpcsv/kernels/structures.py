"""The structures of sphere.h and workings.h, field for field."""

from ctypes import CFUNCTYPE, Structure, c_double, c_int, c_int64, c_ssize_t, c_void_p
from typing import Any

Listener = CFUNCTYPE(None, c_int, c_int)


def members(kind: Any, names: str) -> list[tuple[str, Any]]:
    return [(name, kind) for name in names.split()]


class Meter(Structure):
    _fields_ = [
        ("seconds", c_double * 5),
        ("since", c_double),
        *members(c_int64, "bytes messages failures phase"),
        ("listener", Listener),
    ]


class Sphere(Structure):
    _fields_ = [
        *members(c_int, "truncation longitudes rows blocks"),
        *members(c_void_p, "degree order lower upper sine secant2 weight meter workings"),
    ]


class Workings(Structure):
    _fields_ = [
        *members(c_int, "rank ranks all_blocks pairs passes handle_bytes turn"),
        ("placed", c_int * 2),
        *members(c_void_p, "wave_counts block_starts owner slot first_block table folded"),
        *members(c_void_p, "radices wavenumbers twiddles places spare spectral_buffers"),
        ("grid_buffers", c_void_p * 2),
        *members(c_void_p, "counts alltoallv"),
        *members(c_ssize_t, "comm datatype"),
    ]
