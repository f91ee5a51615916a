import pytest
from mpi4py import MPI

import hpcsv

REGION = {"lat": [30, 80], "lon": [-60, 60]}


@pytest.fixture(scope="session")
def finished(tmp_path_factory):
    """From a [model] table to the job, run in a new folder."""

    def run(model, hours=12, region=REGION, **tables):
        stage = {"name": "north 1", "count": 2, "hours": hours, "region": region}
        table = {"output": "out", "model": model, "stage": [stage], **tables}
        job = hpcsv.job_from_table(table, tmp_path_factory.mktemp("job"))
        hpcsv.run_job(job, MPI.COMM_SELF)
        return job

    return run


@pytest.fixture(scope="session")
def qg(finished):
    return finished({"kind": "qg", "truncation": 15})
