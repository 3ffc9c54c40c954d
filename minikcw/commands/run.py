"""`minikcw run`: one calculation from start to finish."""

import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from minikcw.commands.input import read_input
from minikcw.dft.terms.term import Term
from minikcw.errors import DoubtfulResult, InputError
from minikcw.koopmans.corrections import CorrectionRule
from minikcw.report.painter import Painter
from minikcw.runtime import progress
from minikcw.workflow.chain import advance_to, open_stages, result_of
from minikcw.workflow.distribute import Ranks, led_by_root
from minikcw.workflow.result import Result
from minikcw.workflow.revise import settled_until
from minikcw.workflow.stage_names import LAST_STAGES, steps_until
from minikcw.workflow.starting_states import blaming_a_narrow_gap, with_final_model


def run(
    source: Any,
    out: str | Path | None = None,
    workers: int | None = None,
    stop_after: str | None = None,
    *,
    terms: Sequence[Term] = (),
    corrections: Sequence[CorrectionRule] = (),
    **changes: Any,
) -> Result:
    """From a structure to KI bands.

    `source` is the path of an input or structure file, an `ase.Atoms`, or a dictionary with the input's keys.
    `changes` override those keys: `kmesh=(4, 4, 4)`, `ecutwfc_ry=40`, `screening={"rpa": True}`.
    With `out`, results and checkpoints go to that folder, and running again resumes.
    `terms` are added to those of DFT, and `corrections` to that of KI: docs/architecture.md shows how.
    """
    if isinstance(source, list | tuple):
        raise InputError("Cannot run a list. Give one input, or call minikcw.run_many or minikcw.scan for several.")
    result = Job(source, out, workers, stop_after, changes, terms, corrections).run()
    for warning in result.warnings:
        warnings.warn(warning, DoubtfulResult, stacklevel=2)
    return result


def check_last_stage(stop_after: str | None) -> None:
    if stop_after not in (None, *LAST_STAGES):
        raise InputError(f"There is no stage {stop_after!r}. Choose one of {', '.join(LAST_STAGES)}.")


@dataclass(frozen=True)
class Job:
    """The arguments of `run`."""

    source: Any
    out: str | Path | None
    workers: int | None
    stop_after: str | None
    changes: dict[str, Any]
    terms: Sequence[Term] = ()
    corrections: Sequence[CorrectionRule] = ()
    doubts: Sequence[str] = ()  # about the files from which `source` was read earlier

    def run(self, ranks: Ranks | None = None, painter: Painter | None = None) -> Result:
        start = time.perf_counter()
        check_last_stage(self.stop_after)
        settings, doubts = read_input(self.source, self.changes)
        for doubt in (doubts := [*self.doubts, *doubts]):  # said at once, since it may explain a run that fails
            progress.note(f"Warning: {doubt}")
        if self.stop_after == "hybrid" and not settings.hybrid.functional:
            raise InputError("There is no hybrid to stop after. Give --hybrid hse06, pbe0 or tuned.")
        additions, with_screening = (self.terms, self.corrections), "screening" in steps_until(self.stop_after)
        with open_stages(settings, self.out, self.workers, with_screening, ranks, *additions) as stages:
            with blaming_a_narrow_gap(stages := with_final_model(stages)):
                advance_to(stages := settled_until(stages, self.stop_after), self.stop_after)
            result = result_of(stages)
            result.warnings.extend(doubts)
            result.seconds["total"] = time.perf_counter() - start
            if self.out is not None:
                result.save(self.out, painter)
        return result

    def run_on(self, ranks: Ranks) -> Result | None:
        """All MPI ranks share the work, and only rank 0 gets the result."""
        return led_by_root(ranks, self.workers, self.run)
