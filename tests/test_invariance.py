"""Results do not depend on how the crystal is written down."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from systems import FCC, alphas, aluminium_phosphide

import minikcw

CELL, SITES = 5.46 * FCC, np.array([[0, 0, 0], [0.25, 0.25, 0.25]])


def calculate(cell=CELL, fractional=SITES, symbols=("Al", "P"), axes="", **changes):
    blocks = [
        {"bands": [1, 4], "projections": [f"Al:sp3{axes}"]},
        {"bands": [5, 14], "projections": [f"Al:sp3{axes}"], "frozen_max_ev": 3.0, "window_max_ev": 14.0},
    ]
    structure = {"cell_angstrom": cell, "fractional": fractional, "symbols": symbols}
    settings = aluminium_phosphide(structure=structure, wannier={"blocks": blocks}, screening={"eps_inf": None})
    # A fine grid for the xc term, since that is the one thing that feels where the atoms are.
    return minikcw.run(settings, stop_after="hamiltonian", dft={"fft_grid": [30, 30, 30]}, **changes)


@pytest.fixture(scope="module")
def plain():
    return calculate()


def assert_same(result, plain):
    assert result.dft.total_energy_ry == pytest.approx(plain.dft.total_energy_ry, abs=1e-6)
    assert result.dielectric.eps_inf == pytest.approx(plain.dielectric.eps_inf, abs=2e-3)
    assert alphas(result) == pytest.approx(alphas(plain), abs=2e-5)
    assert np.sort(result.ki.eigenvalues_ev, None) == pytest.approx(np.sort(plain.ki.eigenvalues_ev, None), abs=3e-4)


def test_translation(plain):
    assert_same(calculate(fractional=SITES + np.array([0.123, -1.457, 0.789])), plain)


def test_rotation(plain):
    turn = Rotation.from_rotvec([0.3, -0.7, 1.1]).as_matrix()
    z, x = (",".join(map(str, turn[i])) for i in (2, 0))
    assert_same(calculate(cell=CELL @ turn, axes=f":z={z}:x={x}"), plain)


def test_order_of_the_atoms(plain):
    assert_same(calculate(fractional=SITES[::-1], symbols=("P", "Al")), plain)


def test_left_handed_cell(plain):
    assert_same(calculate(cell=CELL[[1, 0, 2]]), plain)
