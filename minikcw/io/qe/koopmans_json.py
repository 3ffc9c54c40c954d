"""The JSON input of the `koopmans` package, for its DFPT method."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from minikcw import progress
from minikcw.errors import InputError
from minikcw.io.pseudo_table import load_pseudopotentials
from minikcw.io.qe.bravais import bravais_cell
from minikcw.io.qe.namelist import NamelistFile
from minikcw.io.qe.pw_input import PwInput
from minikcw.io.qe.win import WINDOW_KEYS
from minikcw.io.symbols import element_of
from minikcw.io.text import read_text
from minikcw.units import BOHR_ANGSTROM
from minikcw.wannier.projections import count_orbitals

# What each key must be, where it is given, for the calculation to be one that we can do.
_REQUIRED = {
    "task": "singlepoint", "functional": "ki", "method": "dfpt", "spin_polarized": False, "mp_correction": False,
    "converge": False, "dfpt_coarse_grid": None, "orbital_groups": None, "alpha_from_file": False, "eps_cavity": None,
    "kipz_corr": False, "l_alpha_corr": False, "l_unique_manifold": False, "auto_projections": False,
    "exclude_bands": None, "offset_nscf": None,
}  # fmt: skip


def read_koopmans_json(path: Path) -> dict[str, Any]:
    """The same calculation, in the keys of our input."""
    try:
        return _convert(json.loads(read_text(path)), path)
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RecursionError) as reason:
        raise InputError(
            f"Cannot read {path} as an input of the koopmans package ({type(reason).__name__}: {str(reason)[:100]}). "
            "Correct that entry."
        ) from None


def _flattened(table: dict[str, Any]) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in table.items():
        flat |= _flattened(value) if isinstance(value, dict) else {key.lower(): value}
    return flat


def _convert(data: dict[str, Any], path: Path) -> dict[str, Any]:
    workflow, calculators = {"method": "dscf"} | data.get("workflow", {}), data.get("calculator_parameters", {})
    kpoints, options = data.get("kpoints", {}), _flattened(calculators)
    for key, value in (options | kpoints | workflow).items():
        if key in _REQUIRED and value != _REQUIRED[key]:
            remedy = "remove it" if _REQUIRED[key] is None else f"set it to {json.dumps(_REQUIRED[key])}"
            raise InputError(f"In {path}: minikcw does not have {key} = {json.dumps(value)[:40]}. To run, {remedy}.")
    system = {key: value for key, value in calculators.items() if not isinstance(value, dict)}
    system |= calculators.get("pw", {}).get("system", {})
    PwInput(
        NamelistFile(path, {"system": {key.lower(): value for key, value in system.items()}}, {})
    ).refuse_unsupported()

    structure, periodic = _structure(data["atoms"])
    dft = _pseudopotentials(data, workflow, path)
    dft |= {
        "ecutwfc_ry": options.get("ecutwfc"),
        "ecutrho_ry": options.get("ecutrho"),
        "num_bands": options.get("nbnd"),
    }
    grid = (1, 1, 1) if kpoints.get("gamma_only") else kpoints.get("grid", (1, 1, 1))
    dft |= {"scf_kmesh": grid, "scf_kshift": kpoints.get("offset", (0, 0, 0))}
    corrected = workflow.get("gb_correction") is not False and options.get("l_vcut") is not False
    eps = workflow.get("eps_inf", options.get("eps_inf"))
    screening = {
        "coulomb": ("gygi-baldereschi" if corrected else "none") if periodic else "martyna-tuckerman",
        "eps_inf": None if eps == "auto" else eps,
        "rpa": options.get("lrpa", False),
    }
    if not periodic and workflow.get("mt_correction") is False:
        screening["coulomb"] = "none"

    folder = None if dft.get("pseudo_dir") is None else Path(dft["pseudo_dir"])
    pseudos = load_pseudopotentials(structure["symbols"], dft["functional"], folder, dft["pseudo_files"])
    occupied = round(sum(pseudos[symbol].valence for symbol in structure["symbols"]) / 2)
    wannier: dict[str, Any] = {"orbitals": "canonical"}
    count = dft["num_bands"] or occupied
    if workflow.get("init_orbitals", "pz") in ("mlwfs", "projwfs"):
        blocks, count = _blocks(calculators.get("w90", {}), workflow, structure["symbols"], occupied, dft["num_bands"])
        wannier = {"orbitals": "wannier", "absolute_windows": True, "blocks": blocks}
    elif workflow.get("init_orbitals") != "kohn-sham":
        raise InputError(f"In {path}: set init_orbitals to mlwfs, projwfs or kohn-sham.")
    if not workflow.get("calculate_alpha", True):
        guess = np.ravel(workflow.get("alpha_guess", 0.6)).tolist()
        screening["alphas"] = guess * count if len(guess) == 1 else guess
    return {
        "kmesh": grid,
        "structure": structure,
        "dft": dft,
        "wannier": wannier,
        "screening": screening,
        "ki": {"hermitian": "upper", "on_site_only": options.get("on_site_only", False)},
        "bands": {"path": kpoints.get("path") if periodic else None},
    }


def _structure(atoms: dict[str, Any]) -> tuple[dict[str, Any], bool]:
    lattice, sites = atoms["cell_parameters"], atoms["atomic_positions"]
    celldm = [float(lattice.get("celldms", {}).get(str(i), 0)) for i in range(1, 7)]
    units = {"angstrom": 1.0, "bohr": BOHR_ANGSTROM, "alat": celldm[0] * BOHR_ANGSTROM}
    if "vectors" in lattice:
        cell = np.array(lattice["vectors"], float) * units[lattice["units"].lower()]
    else:
        cell = bravais_cell(lattice["ibrav"], celldm) * BOHR_ANGSTROM
    positions, unit = np.array([row[1:4] for row in sites["positions"]], float), sites.get("units", "angstrom").lower()
    if unit != "crystal":
        positions = positions * (units[unit] or np.linalg.norm(cell[0])) @ np.linalg.inv(cell)
    symbols = [element_of(row[0]) for row in sites["positions"]]
    structure = {"cell_angstrom": cell, "symbols": symbols, "fractional": positions, "primitive": False}
    return structure, bool(np.all(lattice.get("periodic", True)))


def _pseudopotentials(data: dict[str, Any], workflow: dict[str, Any], path: Path) -> dict[str, Any]:
    files = {element_of(label): name for label, name in data.get("pseudopotentials", {}).items()}
    functional, library = workflow.get("base_functional", "pbe"), workflow.get("pseudo_library") or ""
    if workflow.get("pseudo_directory"):
        folder = str((path.parent / workflow["pseudo_directory"]).absolute())
        return {"functional": functional, "pseudo_dir": folder, "pseudo_files": files}
    known = re.fullmatch(
        r"pseudodojo/0\.4(?:\.1)?/(lda|pbe)/sr/standard(?:/upf)?|pseudo_dojo_standard(?:_v0\.4.*)?", library.lower()
    )
    if not known or (known[1] or functional) not in ("lda", "pbe"):
        raise InputError(
            f"In {path}: pseudo_library = {library[:60]!r} is not bundled. Use PseudoDojo/0.4/LDA/SR/standard/upf "
            "or its PBE twin, or name a folder of UPF files in pseudo_directory."
        )
    return {"functional": known[1] or functional, "pseudo_files": {}}


def _projection(entry: str | dict[str, Any]) -> str:
    if isinstance(entry, str):
        return entry

    def text(value: Any) -> str:
        return ",".join(map(str, value)) if isinstance(value, list) else str(value)

    prefixes = {
        "site": "",
        "fsite": "f=",
        "csite": "c=",
        "ang_mtm": "",
        "zaxis": "z=",
        "xaxis": "x=",
        "radial": "r=",
        "zona": "zona=",
    }
    if unknown := set(entry) - set(prefixes):
        raise KeyError(min(unknown))
    return ":".join(prefix + text(entry[key]) for key, prefix in prefixes.items() if key in entry)


def _blocks(
    w90: dict[str, Any], workflow: dict[str, Any], symbols: list[str], occupied: int, num_bands: int | None
) -> tuple[list[dict[str, Any]], int]:
    """Each block takes the next bands, and the last empty one all that remain. Also returns the number of orbitals."""
    blocks, last = [], 0
    for entries in w90.get("projections", []):
        lines = [_projection(entry) for entry in entries]
        first, last = last + 1, last + count_orbitals(lines, symbols)
        same = first <= occupied or workflow.get("init_empty_orbitals", "same") == "same"
        localize = workflow["init_orbitals" if same else "init_empty_orbitals"] == "mlwfs" and w90.get("num_iter") != 0
        blocks.append({"bands": (first, last), "projections": lines, "localize": localize})
    if not blocks:
        progress.note("The input has no projections, so the blocks are chosen automatically.")
    elif occupied < last < (num_bands or 0):
        blocks[-1] |= {"bands": (first, num_bands)} | {
            key: w90[name] for name, key in WINDOW_KEYS.items() if name in w90
        }
    return blocks, last
