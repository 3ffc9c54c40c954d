"""`minikcw export-qe`: the same calculation for Quantum ESPRESSO, Wannier90 and kcw.x."""

from pathlib import Path
from typing import Any

from minikcw.commands.input import load_settings
from minikcw.errors import InputError
from minikcw.qe.export import export, exportable
from minikcw.workflow.chain import open_stages
from minikcw.workflow.revise import settled


def export_qe(
    source: Any, folder: str | Path, out: str | Path | None = None, workers: int | None = None, **changes: Any
) -> list[str]:
    """Write inputs, pseudopotentials and run.sh to `folder`. Returns the ways in which QE's run will differ from ours.

    Wannier90's windows are absolute, so this runs the SCF and the bands, or takes them from the checkpoint in `out`.
    """
    folder = Path(folder)
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(
            f"{folder} exists and is not an empty folder. Choose a new one, so that nothing is overwritten."
        )
    settings, differences = exportable(load_settings(source, **changes))
    with open_stages(settings, out, workers, with_screening=False) as stages:
        return differences + export(settled(stages), folder)
