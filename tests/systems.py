"""Small systems for the tests. Their cutoffs are far too low for physics, which keeps them quick."""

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
