"""Finding the parts of a Quantum ESPRESSO run in a folder, by what the files hold and not by their names."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TypeVar

from minikcw import limits
from minikcw.errors import InputError
from minikcw.io.qe.namelist import NamelistFile, read_namelists
from minikcw.io.qe.outputs import KcwOutput, Output, PhOutput, PwOutput, WannierOutput
from minikcw.io.qe.pw_input import PwInput
from minikcw.io.qe.win import Win, read_win
from minikcw.io.text import decode, read_text

_MOST_FILES = 100_000
_HEAD = 20_000  # bytes that are enough to tell what a file is

OutputKind = TypeVar("OutputKind", bound=Output)


@dataclass(frozen=True)
class PwRun:
    input: PwInput
    output: PwOutput


@dataclass
class QeFolder:
    path: Path
    files: list[Path] = field(default_factory=list)
    pw_inputs: list[PwInput] = field(default_factory=list)
    pw_outputs: list[PwOutput] = field(default_factory=list)
    ph_outputs: list[PhOutput] = field(default_factory=list)
    wins: list[Win] = field(default_factory=list)
    wouts: list[WannierOutput] = field(default_factory=list)
    kcw_inputs: list[NamelistFile] = field(default_factory=list)
    kcw_outputs: list[KcwOutput] = field(default_factory=list)

    def pw_runs(self, calculation: str, prefix: str | None = None) -> list[PwRun]:
        """The inputs of this kind that have an output, those of the KI calculation first."""
        runs = []
        for pw in self.pw_inputs:
            if pw.calculation == calculation and prefix in (None, pw.prefix):
                outputs = [
                    output
                    for output in self.pw_outputs
                    if output.is_scf == (calculation == "scf") and output.prefix in (pw.prefix, "")
                ]
                runs += [PwRun(pw, _closest(outputs, pw.file.path))] if outputs else []
        followed = [file.get("prefix", "pwscf") for file in self.kcw_inputs]
        followed += [pw.prefix for pw in self.pw_inputs if pw.calculation == "nscf"]
        return sorted(runs, key=lambda run: (run.input.prefix not in followed, -run.input.file.get("nspin", 1)))

    def kcw_input(self, calculation: str) -> NamelistFile | None:
        return next((file for file in self.kcw_inputs if file.word("calculation", "") == calculation), None)

    def kcw_outputs_of(self, calculation: str) -> list[KcwOutput]:
        return [output for output in self.kcw_outputs if output.calculation == calculation]

    def blocks(self) -> list[Win]:
        """One input for each range of bands, from the lowest up. Of several, the one with an output beside it."""
        beside = {output.path.with_suffix("") for output in self.wouts}
        ranked = sorted(self.wins, key=lambda win: (not win.spin_down, win.path.with_suffix("") in beside))
        return [win for _, win in sorted({win.block["bands"]: win for win in ranked}.items())]

    def output_of(self, win: Win, invariant_spread: float) -> WannierOutput | None:
        """The one of the same name. Where the files were renamed, the one nearest to this Ω_I (Å²)."""
        fitting = [output for output in self.wouts if len(output.spreads) == win.num_wann]
        if any(other.path.with_suffix(".wout") in self.files for other in self.wins):
            fitting = [output for output in fitting if output.path.with_suffix("") == win.path.with_suffix("")]
        return min(fitting, key=lambda output: abs(output.invariant_spread - invariant_spread), default=None)

    def named(self, name: str, near: Path) -> Path | None:
        """A file that a program opens by a fixed name, preferably beside that program's input."""
        matches = [path for path in self.files if path.name == name]
        return min(matches, key=lambda path: path.parent != near.parent, default=None)


def _closest(outputs: Sequence[OutputKind], source: Path) -> OutputKind:
    """The output most likely to belong to an input: the one that names it, shares its folder, or shares its stem."""

    def likeness(output: Output) -> tuple[bool, ...]:
        names_it = bool(re.search(rf"Reading input from (\S*/)?{re.escape(source.name)}\s", output.text[:_HEAD]))
        same_stem = output.path.name.split(".")[0] == source.name.split(".")[0]
        return output.path.parent == source.parent, names_it, same_stem, "JOB DONE" in output.text[-2000:]

    return max(outputs, key=likeness)


def scan(path: Path) -> QeFolder:
    if not path.is_dir():
        raise InputError(f"{path} is not a folder. Give the folder that holds the inputs and outputs of the run.")
    folder = QeFolder(path)
    for parent, subfolders, names in os.walk(path):
        subfolders[:] = sorted(name for name in subfolders if not name.startswith("."))
        folder.files += [file for name in sorted(names) if (file := Path(parent, name)).is_file()]
        if len(folder.files) > _MOST_FILES:
            raise InputError(f"{path} holds more than {_MOST_FILES} files. Give the folder of one run.")
    for file in folder.files:
        if os.access(file, os.R_OK) and file.stat().st_size <= limits.FILE_BYTES:
            _sort_in(folder, file)
    return folder


def _sort_in(folder: QeFolder, path: Path) -> None:
    with path.open("rb") as file:
        head = decode(file.read(_HEAD))

    def has(pattern: str) -> bool:
        return re.search(pattern, head, re.IGNORECASE | re.MULTILINE) is not None

    def text() -> str:
        return read_text(path, limits.FILE_BYTES)

    if "\0" in head or has(r"\A#!|<<-? *['\"]?EOF|<UPF |<PP_INFO"):  # binary files, job scripts, pseudopotentials
        return
    if has(r"Program PWSCF v"):
        folder.pw_outputs.append(PwOutput(path, text()))
    elif has(r"Program PHONON v"):
        folder.ph_outputs.append(PhOutput(path, text()))
    elif has(r"Program KCW v"):
        folder.kcw_outputs.append(KcwOutput(path, text()))
    elif has(r"\| +WANNIER90 +\|"):
        folder.wouts += [output for output in [WannierOutput(path, text())] if "Final State" in output.text]
    elif has(r"^[ \t]*&system\b"):
        folder.pw_inputs.append(PwInput(read_namelists(path)))
    elif has(r"^[ \t]*&control\b") and has(r"""calculation\s*=\s*['"](screen|ham|wann2kcw)"""):
        folder.kcw_inputs.append(read_namelists(path))
    elif has(r"^[ \t]*num_wann[ \t:=]+\d") or has(r"^[ \t]*begin[ \t]*(unit_cell_cart|atoms_frac|atoms_cart)"):
        folder.wins.append(read_win(path))
