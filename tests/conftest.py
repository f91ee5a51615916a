import os

import pytest
from hypothesis import settings

import tests.support  # noqa: F401  (copies the environment before MPI starts and adds to it)

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture
def comm():
    """One rank, inside the test process."""
    from mpi4py import MPI

    return MPI.COMM_SELF
