"""What hpcsv is running on: the report for bug reports, and the check that the launcher fits the MPI."""

import importlib.metadata
import os
import platform
import sys
from collections.abc import Callable

import numpy as np
from mpi4py import MPI

import hpcsv
from hpcsv.core.errors import InputError
from hpcsv.core.parallel import Comm

# How launchers tell a process how many they started. An mpirun inside a Slurm step counts first.
_LAUNCHERS = {
    "OMPI_COMM_WORLD_SIZE": "Open MPI's mpirun",
    "MV2_COMM_WORLD_SIZE": "MVAPICH's launcher",
    "PMI_SIZE": "a launcher of the MPICH family",
    "SLURM_STEP_NUM_TASKS": "srun",
}
_OPTIONAL = ("netCDF4", "eccodes", "matplotlib", "scores", "jax", "torch")


def check_launcher(comm: Comm) -> None:
    """Refuse to go on where several processes were started and each believes that it is alone."""
    variable = next((name for name in _LAUNCHERS if name in os.environ), None)
    if comm.size > 1 or variable is None:
        return
    started = os.environ[variable]
    interactive = variable.startswith("SLURM") and "SLURM_PTY_PORT" in os.environ
    if started.isdecimal() and int(started) > 1 and not interactive:
        raise InputError(
            f"{_LAUNCHERS[variable]} started {started} processes, but each is alone as rank 0: the launcher belongs "
            f"to another MPI than mpi4py's ({_mpi_library()}). Use that MPI's own mpirun, or give srun the right "
            f"--mpi option. If the processes are meant to be separate jobs, unset {variable}"
        )


def report() -> str:
    """Versions and builds, one a line. It is collective, and tells of a broken part instead of failing."""
    parts: dict[str, Callable[[], str]] = {
        "Python": lambda: f"{platform.python_version()} on {platform.system()} {platform.machine()}, {sys.executable}",
        "NumPy": lambda: np.__version__,
        "MPI": lambda: f"{_mpi_library()}, mpi4py {sys.modules['mpi4py'].__version__}, ranks: {MPI.COMM_WORLD.size}",
        "PETSc": _petsc,
        "SLEPc": _slepc,
        "HDF5": _hdf5,
        "Kernels": _kernels,
        "Optional": lambda: ", ".join(map(_installed, _OPTIONAL)),
    }
    lines = [f"hpcsv {hpcsv.__version__}"]
    for name, describe in parts.items():
        try:
            text = describe()
        except Exception as error:
            text = f"not usable: {error}"
        lines.append(f"{name + ':':<10}{text}")
    return "\n".join(lines)


def _mpi_library() -> str:
    return " ".join(MPI.Get_library_version().splitlines()[0].split(",")[0].strip("\0").split())


def _petsc() -> str:
    from hpcsv.core.petsc import libraries

    petsc = libraries()[0]
    version = ".".join(map(str, petsc.Sys.getVersion()))
    return f"{version}, {np.dtype(petsc.ScalarType)} scalars, {np.dtype(petsc.IntType)} indices"


def _slepc() -> str:
    from hpcsv.core.petsc import libraries

    return ".".join(map(str, libraries()[1].Sys.getVersion()))


def _hdf5() -> str:
    import h5py

    # Debian installs both builds side by side, and picks the parallel one only under a launcher.
    two_builds = any(os.path.isdir(os.path.join(folder, "_debian_h5py_mpi")) for folder in h5py.__path__)
    mode = "parallel" if h5py.get_config().mpi else "serial here, parallel under mpirun" if two_builds else "serial"
    return f"{h5py.version.hdf5_version}, h5py {h5py.__version__}, {mode}"


def _kernels() -> str:
    from hpcsv.kernels import available_kernels, load_kernels

    return f"{load_kernels(MPI.COMM_WORLD).name} (this processor runs {', '.join(available_kernels())})"


def _installed(package: str) -> str:
    try:
        return f"{package} {importlib.metadata.version(package)}"
    except importlib.metadata.PackageNotFoundError:
        return f"no {package}"
