"""Small systems for the tests. Their cutoffs are far too low for physics, which keeps them quick."""

import re
import runpy
from pathlib import Path

import numpy as np

from minikcw.io.settings import merged

ROOT = Path(__file__).parent.parent
REFERENCE = ROOT / "tests" / "reference"
SURVEY = runpy.run_path(ROOT / "benchmarks" / "survey.py")["structures"]()
FCC = np.array([[0.0, 0.5, 0.5], [0.5, 0.0, 0.5], [0.5, 0.5, 0.0]])
BONDS = ["f=0.125,0.125,0.125:s", "f=0.625,0.125,0.125:s", "f=0.125,0.625,0.125:s", "f=0.125,0.125,0.625:s"]
VALENCE = {"bands": [1, 4], "projections": BONDS}
CONDUCTION = {"bands": [5, 14], "projections": ["f=0,0,0:sp3"], "frozen_max_ev": 3.0, "window_max_ev": 14.0}


def zincblende(symbols=("Si", "Si"), a=5.431, **changes):
    base = {
        "kmesh": [2, 2, 2],
        "structure": {
            "cell_angstrom": (a * FCC).tolist(),
            "symbols": list(symbols),
            "fractional": [[0] * 3, [0.25] * 3],
        },
        "dft": {"ecutwfc_ry": 10, "scf_kmesh": [2, 2, 2]},
        "wannier": {"blocks": [VALENCE, CONDUCTION]},
        "screening": {"eps_inf": 12.0},
        "bands": {"smooth": False, "kpoints": [[0.1, 0.2, 0.3], [0.0, 0.0, 0.0]]},
        "output": {"report": False},
    }
    return merged(base, changes)


def silicon(**changes):
    return zincblende(**changes)


def aluminium_phosphide(**changes):
    return zincblende(("Al", "P"), 5.46, **changes)


def wurtzite_alp(**changes):
    """Projected p orbitals on a threefold axis, in a group with a screw axis and glide planes."""
    a, c, u = 3.86, 6.32, 0.375
    structure = {
        "cell_angstrom": [[a, 0, 0], [-a / 2, a * 3**0.5 / 2, 0], [0, 0, c]],
        "symbols": ["Al", "Al", "P", "P"],
        "fractional": [[1 / 3, 2 / 3, 0], [2 / 3, 1 / 3, 0.5], [1 / 3, 2 / 3, u], [2 / 3, 1 / 3, 0.5 + u]],
    }
    blocks = [{"bands": [1, 8], "projections": ["P:s;p"], "localize": False}]
    base = zincblende(kmesh=[3, 3, 1], structure=structure, dft={"scf_kmesh": [3, 3, 1], "ecutwfc_ry": 8})
    return merged(merged(base, {"wannier": {"blocks": blocks}}), changes)


def alphas(result):
    return np.array([orbital.alpha for orbital in result.orbitals])


PW = """&control
 calculation='scf', pseudo_dir='.' /
&system
 ibrav=2, celldm(1)=10.26, nat=2, ntyp=1, ecutwfc=20 {system}
/
ATOMIC_SPECIES
Si 28.0 Si.upf
{positions}
K_POINTS {kpoints}
"""
ALAT = "ATOMIC_POSITIONS alat\nSi 0 0 0\nSi 0.25 0.25 0.25"


def pw_text(system="", positions=ALAT, kpoints="automatic\n2 2 2 1 1 1"):
    return PW.format(system=system, positions=positions, kpoints=kpoints)


KOOPMANS = {
    "workflow": {
        "method": "dfpt",
        "init_orbitals": "mlwfs",
        "eps_inf": 13.0,
        "pseudo_library": "PseudoDojo/0.4/LDA/SR/standard/upf",
    },
    "atoms": {
        "cell_parameters": {"periodic": True, "ibrav": 2, "celldms": {"1": 10.26}},
        "atomic_positions": {"units": "crystal", "positions": [["Si", 0, 0, 0], ["Si", 0.25, 0.25, 0.25]]},
    },
    "kpoints": {"grid": [2, 2, 2], "path": "GX"},
    "calculator_parameters": {
        "ecutwfc": 10.0,
        "pw": {"system": {"nbnd": 14}},
        "w90": {
            "projections": [[{"fsite": [0.25, 0.25, 0.25], "ang_mtm": "sp3"}]] * 2,
            "dis_froz_max": 9.5,
            "dis_win_max": 20.5,
        },
    },
}


def edit(path, old, new):
    text = path.read_text()
    assert re.search(old, text)
    path.write_text(re.sub(old, new, text, count=1))
