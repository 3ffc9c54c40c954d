"""Wannier90's input file."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from minikcw import limits
from minikcw.errors import InputError
from minikcw.io import fortran
from minikcw.io.text import read_text
from minikcw.units import BOHR_ANGSTROM, Array

WINDOW_KEYS = {
    "dis_win_min": "window_min_ev",
    "dis_win_max": "window_max_ev",
    "dis_froz_min": "frozen_min_ev",
    "dis_froz_max": "frozen_max_ev",
}
_UNSUPPORTED = (
    "spinors", "auto_projections", "use_bloch_phases", "site_symmetry", "slwf_num", "slwf_constrain", "dis_spheres_num",
    "select_projections", "shell_list", "dis_froz_proj", "use_ss_functional",
)  # fmt: skip


@dataclass(frozen=True)
class Win:
    path: Path
    mesh: tuple[int, ...]
    num_wann: int
    spin_down: bool
    block: dict[str, Any]  # the keys of our [[wannier.blocks]], with absolute windows
    unsupported: list[str]


def read_win(path: Path) -> Win:
    try:
        return _parse(path, re.sub(r"[!#].*", "", read_text(path)).lower())
    except InputError:
        raise
    except (ValueError, LookupError, np.linalg.LinAlgError) as reason:
        raise InputError(
            f"Cannot read the Wannier90 input {path} ({type(reason).__name__}: {reason}). Correct it."
        ) from None


def _parse(path: Path, text: str) -> Win:
    keys: dict[str, str] = {}
    blocks: dict[str, list[str]] = {}
    current = None
    for line in filter(None, map(str.strip, text.splitlines())):
        if begin := re.fullmatch(r"begin[\s:=]*(\w+)", line):
            current = blocks[begin[1]] = []
        elif line.startswith("end"):
            current = None
        elif current is not None:
            current.append(line)
        elif pair := re.fullmatch(r"(\w+)[\s:=]+(.*)", line):
            keys[pair[1]] = pair[2]

    excluded: set[int] = set()
    for first, last in re.findall(r"(\d{1,4})(?:\s*[-:]\s*(\d{1,4}))?", keys.get("exclude_bands", ""))[: limits.BANDS]:
        excluded |= set(range(int(first), int(last or first) + 1))
    num_wann = int(keys["num_wann"])
    count = int(keys.get("num_bands", num_wann))
    bands = [band for band in range(1, limits.BANDS + 1) if band not in excluded][:count]
    block = {
        "bands": (bands[0], bands[-1]),
        "exclude_bands": sorted(band for band in excluded if bands[0] < band < bands[-1]),
        "projections": _projections(blocks),
        "localize": int(keys.get("num_iter", 100)) > 0,
    }
    if count > num_wann:
        block |= {ours: fortran.number(keys[theirs]) for theirs, ours in WINDOW_KEYS.items() if theirs in keys}
    unsupported = [key for key in _UNSUPPORTED if not re.match(r"\.?f|0$", keys.get(key, "0"))]
    unsupported += ["dis_num_iter = 0"] * (count > num_wann and keys.get("dis_num_iter") == "0")
    unsupported += ["random projections"] * (not block["projections"] or "random" in blocks["projections"])
    a, b, c = (int(n) for n in re.split(r"[\s,]+", keys["mp_grid"]))
    return Win(path, (a, b, c), num_wann, keys.get("spin") == "down", block, unsupported)


def _in_angstrom(lines: list[str]) -> tuple[list[str], float]:
    """A block without its line of units, and the factor that takes it to ångström."""
    if len(lines[0].split()) > 1:
        return lines, 1.0
    return lines[1:], BOHR_ANGSTROM if lines[0].startswith("bohr") else 1.0


def _projections(blocks: dict[str, list[str]]) -> list[str]:
    """Sites that are labels become coordinates, since the labels and their order are this file's own."""
    atoms: list[tuple[str, Array]] = [
        (line.split()[0], fortran.numbers(line.split(None, 1)[1])) for line in blocks.get("atoms_frac", [])
    ]
    if "atoms_cart" in blocks:
        (rows, cell_unit), (lines, unit) = _in_angstrom(blocks["unit_cell_cart"]), _in_angstrom(blocks["atoms_cart"])
        to_fractional = unit * np.linalg.inv(fortran.numbers(" ".join(rows)).reshape(3, 3) * cell_unit)
        atoms = [(line.split()[0], fortran.numbers(line.split(None, 1)[1]) @ to_fractional) for line in lines]
    projections = []
    for line in blocks.get("projections", []):
        site, _, rest = line.partition(":")
        places = [f"f={x:.12f},{y:.12f},{z:.12f}:{rest}" for label, (x, y, z) in atoms if label == site.strip()]
        projections += places or [line]
    return projections
