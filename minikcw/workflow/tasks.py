"""Independent tasks, each saved as soon as it is done."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

from minikcw import progress
from minikcw.io.checkpoint import Checkpoint
from minikcw.koopmans.screening import Response
from minikcw.workflow.distribute import Problem, Ranks, solve_tasks


@dataclass(frozen=True, eq=False)
class SavedTasks:
    label: str
    problem: Problem
    entry: Callable[[Any], tuple[str, Any]]  # the name of a task's checkpoint, and all that the task depends on
    checkpoint: Checkpoint
    ranks: Ranks | None
    solved: dict[Any, Response]  # so far, in this process

    @property
    def are_known(self) -> bool:
        return all(task in self.solved or self.checkpoint.holds(*self.entry(task)) for task in self.problem.tasks)

    def responses(self, densities: Collection[int] | None = None) -> dict[Any, Response]:
        """Of the tasks of some of the distinct densities, or of all."""
        tasks = {t: cost for t, cost in self.problem.tasks.items() if densities is None or t.density in densities}
        for task in tasks:
            if task not in self.solved and (saved := self.checkpoint.load(*self.entry(task), Response)):
                self.solved[task] = saved
        missing = {task: cost for task, cost in tasks.items() if task not in self.solved}

        def report() -> None:
            done = sum(cost for task, cost in missing.items() if task in self.solved) / sum(missing.values())
            progress.advance(self.label, done, f"{len(tasks.keys() & self.solved.keys())}/{len(tasks)} tasks")

        def record(task: Any, response: Response) -> None:
            self.checkpoint.save(*self.entry(task), response)
            self.solved[task] = response
            report()

        if missing:
            report()
        solve_tasks(self.problem, list(missing), self.ranks, record)
        return {task: self.solved[task] for task in tasks}
