"""Running the tasks of the screening and of the whole electrons on this process's workers, and on other MPI ranks.

Rank 0 does every other stage, and alone reads and writes files. The other ranks wait in `serve`.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from minikcw import machine, parallel
from minikcw.errors import InputError
from minikcw.koopmans.screening import Response, ScreeningProblem
from minikcw.koopmans.whole import WholeElectronProblem

Problem = ScreeningProblem | WholeElectronProblem
Task = Any  # of either

_WAKE, _RESPONSE = 1, 2


@dataclass(frozen=True)
class Ranks:
    communicator: Any
    on_this_machine: int
    cores: int = 1  # this rank's share

    @property
    def is_root(self) -> bool:
        return bool(self.communicator.rank == 0)

    def wake(self, more_work: bool) -> None:
        for rank in range(1, self.communicator.size):
            self.communicator.send(more_work, dest=rank, tag=_WAKE)

    def receive(self, tag: int) -> Any:
        """Waits without spinning, so that the cores stay free for ranks that have work."""
        while not self.communicator.iprobe(tag=tag):
            time.sleep(0.01)
        return self.communicator.recv(tag=tag)


def mpi_ranks() -> Ranks | None:
    """The ranks, if this process was started as one of several by an MPI launcher."""
    if not (variable := machine.launcher()):
        return None
    started = f"{variable} says that this is one of {parallel.launched_ranks()} MPI ranks"
    try:
        from mpi4py import MPI
        from mpi4py.util import pkl5
    except (ImportError, RuntimeError):
        raise InputError(
            f"{started}, which needs mpi4py and an MPI library. Install minikcw's extra [mpi], or give --no-mpi to run "
            "alone."
        ) from None
    if MPI.COMM_WORLD.size == 1:
        raise InputError(
            f"{started}, but mpi4py finds no others. Start the job with the mpirun of mpi4py's own MPI library, or "
            "give --no-mpi to run alone."
        )
    own = machine.core_numbers()
    everyones = MPI.COMM_WORLD.Split_type(MPI.COMM_TYPE_SHARED).allgather(own)
    return Ranks(pkl5.Intracomm(MPI.COMM_WORLD), len(everyones), machine.share_of_cores(own, everyones))


def deal(costs: dict[Task, int], hands: int) -> list[list[Task]]:
    """The dearest task goes to the hand with the least work so far, and so on."""
    shares: list[list[Task]] = [[] for _ in range(hands)]
    loads = [0] * hands
    for task in sorted(costs, key=lambda task: -costs[task]):
        hand = loads.index(min(loads))
        shares[hand].append(task)
        loads[hand] += costs[task]
    return shares


def _solve_here(problem: Problem, tasks: Sequence[Task]) -> Iterator[tuple[Task, Response]]:
    states: Any = problem.prepare_states() if tasks else None
    return parallel.as_finished(lambda task: (task, problem.solve(task, states)), tasks)


def solve_tasks(
    problem: Problem, tasks: Sequence[Task], ranks: Ranks | None, record: Callable[[Task, Response], None]
) -> None:
    """Calls `record` with each response as it comes in."""
    waiting = 0
    if ranks and tasks:
        shares = deal({task: problem.tasks[task] for task in tasks}, ranks.communicator.size)
        ranks.wake(more_work=True)
        ranks.communicator.bcast((replace(problem), shares))
        tasks, waiting = shares[0], len(tasks) - len(shares[0])
    for finished in _solve_here(problem, tasks):
        record(*finished)
        while ranks and waiting and ranks.communicator.iprobe(tag=_RESPONSE):
            record(*ranks.receive(_RESPONSE))
            waiting -= 1
    while ranks and waiting:
        record(*ranks.receive(_RESPONSE))
        waiting -= 1


def serve(ranks: Ranks) -> None:
    """What the ranks other than 0 do, until rank 0 sends them home."""
    while ranks.receive(_WAKE):
        problem, shares = ranks.communicator.bcast(None)
        for finished in _solve_here(problem, shares[ranks.communicator.rank]):
            ranks.communicator.send(finished, dest=0, tag=_RESPONSE)
