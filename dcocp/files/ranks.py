"""Work on files that may fail on some ranks only. All ranks then raise, so that none waits for ever."""

from collections.abc import Callable
from typing import TypeVar, cast

from mpi4py import MPI

T = TypeVar("T")


def on_first_rank(comm: MPI.Comm, task: Callable[[], T]) -> T:
    """Run a task on one rank. Every rank gets its answer, or its exception."""
    answer = error = None
    if comm.rank == 0:
        try:
            answer = task()
        except Exception as caught:
            error = caught
    shared, shared_error = comm.bcast((answer, error))
    if shared_error is not None:
        raise error or shared_error
    return shared


def on_every_rank(comm: MPI.Comm, task: Callable[[], T]) -> T:
    """Run a task that needs no communication. If it raises on any rank, it does on all."""
    answer = error = None
    try:
        answer = task()
    except Exception as caught:
        error = caught
    if comm.allreduce(error is not None, MPI.LOR):
        others = comm.allgather(error)
        raise error or next(filter(None, others))
    return cast(T, answer)
