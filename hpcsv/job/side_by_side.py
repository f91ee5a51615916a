"""Groups of ranks that work apart, and end together when one of them fails."""

import time
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
from mpi4py import MPI

from hpcsv.core.errors import HpcsvError, Stopped
from hpcsv.core.parallel import Comm, all_arrive

Result = TypeVar("Result")
_PATIENCE = 5.0


def side_by_side(
    comm: Comm, sizes: Sequence[int], work: Callable[[int, Comm, Callable[[], bool]], Result]
) -> list[Result]:
    """Call `work(group number, its communicator, others_failed)` on consecutive groups of these sizes.

    `others_failed` is collective over the group; when it says so, the work should save and raise `Stopped`.
    Every rank gets all the results, or the same error.
    """
    if len(sizes) == 1:
        return [work(0, comm, lambda: False)]
    leaders = [int(first) for first in np.cumsum([0, *sizes[:-1]])]
    number = sum(leader <= comm.rank for leader in leaders) - 1
    group, alarms = comm.Split(number, comm.rank), comm.Dup()
    roll_call = group.Dup()
    outcome: Result | HpcsvError
    sent = []
    try:
        outcome = work(number, group, lambda: group.bcast(group.rank == 0 and alarms.Iprobe()))
    except HpcsvError as error:
        if not all_arrive(roll_call, _PATIENCE):
            raise
        outcome = error
        if group.rank == 0 and not isinstance(error, Stopped):
            sent = [alarms.isend(None, dest=leader) for leader in leaders]

    waiting = alarms.Ibarrier()
    while not waiting.Test():  # sleep rather than spin, which leaves the cores to those still at work
        time.sleep(0.005)
    outcomes = [each for rank, each in enumerate(comm.allgather(outcome)) if rank in leaders]
    failures = [each for each in outcomes if isinstance(each, HpcsvError) and not isinstance(each, Stopped)]
    for _ in failures if group.rank == 0 else ():
        alarms.recv()
    MPI.Request.Waitall(sent)
    for used in (roll_call, alarms, group):
        used.Free()
    for error_seen in failures + [each for each in outcomes if isinstance(each, Stopped)]:
        raise error_seen
    return outcomes
