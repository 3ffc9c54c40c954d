"""One calculation from start to finish."""

import sys
import time
import traceback
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import product
from pathlib import Path
from typing import Any

from minikcw import parallel, progress
from minikcw.errors import DoubtfulResult, InputError, MinikcwError
from minikcw.io.checkpoint import Checkpoint
from minikcw.io.files import exclusive
from minikcw.io.input import load_settings
from minikcw.report.painter import Painter
from minikcw.report.terminal import duration
from minikcw.stage_names import STAGES
from minikcw.workflow.collect import collect
from minikcw.workflow.cost import estimate, require_room
from minikcw.workflow.diagnostics import box_warnings, diagnose
from minikcw.workflow.distribute import Ranks, mpi_ranks, serve
from minikcw.workflow.magnet_stages import MagnetStages
from minikcw.workflow.plan import make_plan
from minikcw.workflow.result import Result
from minikcw.workflow.revise import settled
from minikcw.workflow.spinor_stages import SpinorStages
from minikcw.workflow.stages import Stages


def run(
    source: Any,
    out: str | Path | None = None,
    workers: int | None = None,
    stop_after: str | None = None,
    **changes: Any,
) -> Result:
    """From a structure to KI bands.

    `source` is the path of an input or structure file, an `ase.Atoms`, or a dictionary with the input's keys.
    `changes` override those keys: `kmesh=(4, 4, 4)`, `ecutwfc_ry=40`, `screening={"rpa": True}`.
    With `out`, results and checkpoints go to that folder, and running again resumes.
    """
    result = _run(source, out, workers, stop_after, changes)
    for warning in result.warnings:
        warnings.warn(warning, DoubtfulResult, stacklevel=2)
    return result


def run_on_ranks(
    source: Any,
    out: str | Path | None,
    workers: int | None,
    stop_after: str | None,
    painter: Painter | None,
    alone: bool = False,
    **changes: Any,
) -> Result | None:
    """Like `run`, but under an MPI launcher all ranks share the work, and only rank 0 gets the result."""
    ranks = None if alone else mpi_ranks()
    if ranks is None:
        return _run(source, out, workers, stop_after, changes, painter=painter)
    workers = workers or ranks.cores
    try:
        if not ranks.is_root:
            with parallel.workers(workers):
                serve(ranks)
            return None
        result = _run(source, out, workers, stop_after, changes, ranks)
        ranks.wake(more_work=False)
        return result
    except BaseException as error:  # the other ranks would wait for ever
        message = f"minikcw: {error}" if isinstance(error, MinikcwError) else traceback.format_exc()
        time.sleep(0 if ranks.is_root else 1)  # an error that all ranks meet is told once
        print(f"{message} (rank {ranks.communicator.rank})", file=sys.stderr, flush=True)
        time.sleep(0.2)  # for the launcher to pass that on
        ranks.communicator.Abort(getattr(error, "exit_status", 1))
        raise


@contextmanager
def open_stages(
    source: Any,
    out: str | Path | None = None,
    workers: int | None = None,
    with_screening: bool = True,
    ranks: Ranks | None = None,
    **changes: Any,
) -> Iterator[Stages]:
    """Check the input and the cost, then give the stages, which run as they are asked for."""
    if workers is not None and not 1 <= workers <= 1024:
        raise InputError(f"workers = {workers} makes no sense. Give a number from 1 to the number of cores.")
    with ExitStack() as stack:
        stack.enter_context(parallel.workers(workers))
        plan = make_plan(load_settings(source, **changes))
        cost = estimate(plan, parallel.worker_count(), with_screening)
        require_room(cost, ranks.on_this_machine if ranks else 1)
        progress.note(plan.understood)
        for note in (
            *plan.notes,
            *box_warnings(plan.model),
            f"Estimated: {duration(cost.seconds)} and {cost.bytes / 1e9:.1f} GB of memory.",
        ):
            progress.note(note)
        checkpoint = Checkpoint(None if out is None else Path(out, "checkpoint"))
        if out is not None and not stack.enter_context(exclusive(Path(out))):
            checkpoint.warn(f"The file system of {out} has no locks. Take care to run only one job in that folder.")
        spin = plan.model.spin
        yield (MagnetStages if spin.channels > 1 else SpinorStages if spin.components > 1 else Stages)(
            plan, checkpoint, ranks
        )


def advance_to(stages: Stages, last: str | None) -> None:
    """Run the stages up to `last`, or all of them."""
    wanted = STAGES[: STAGES.index(last) + 1] if last else STAGES
    # The blocks are where an input most often fails, so they are tried before the dielectric tensor is paid for.
    steps = {
        "scf": ["ground_state"],
        "nscf": ["bands", "free_bands"],
        "wannier": ["orbitals", "given_alphas", "description"],
        "dielectric": ["dielectric"],
        "densities": ["densities"],
        "screening": ["missed_peak", "screening", "frozen_differences"],
        "hamiltonian": ["hamiltonian"],
        "interpolation": ["cutoff_error", *(["zone", "edge_details", "path"] if stages.plan.path else [])],
    }
    for stage, names in steps.items():
        for name, own in product(names if stage in wanted else (), stages.channels):
            getattr(own, name)
    for own, name in product(stages.channels, ("screening", "hamiltonian", "zone")):
        if name in vars(own) and own.other_order:
            getattr(own.other_order, name)


def result_of(stages: Stages) -> Result:
    """The result of the stages that have run."""
    result = Result.model_validate(collect(stages))
    result.warnings.extend([*diagnose(result, stages.model), *stages.checkpoint.warnings])
    result._stages = stages
    return result


def _run(
    source: Any,
    out: str | Path | None,
    workers: int | None,
    stop_after: str | None,
    changes: dict[str, Any],
    ranks: Ranks | None = None,
    painter: Painter | None = None,
) -> Result:
    start = time.perf_counter()
    if stop_after not in (None, *STAGES):
        raise InputError(f"There is no stage {stop_after!r}. Choose one of {', '.join(STAGES)}.")
    with_screening = stop_after is None or STAGES.index(stop_after) >= STAGES.index("screening")
    with open_stages(source, out, workers, with_screening, ranks, **changes) as stages:
        if stop_after is None or STAGES.index(stop_after) >= STAGES.index("wannier"):
            stages = settled(stages, with_screening)
        advance_to(stages, stop_after)
        result = result_of(stages)
        result.seconds["total"] = time.perf_counter() - start
        if out is not None:
            result.save(out, painter)
    return result
