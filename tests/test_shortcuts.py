"""No shortcut may change α."""

from dataclasses import fields
from functools import cache

import numpy as np
import pytest
from systems import FCC, REFERENCE, VALENCE, alphas, aluminium_phosphide, silicon, wurtzite_alp

import minikcw
from minikcw.shortcuts import Shortcuts

SWITCHES = [field.name for field in fields(Shortcuts)]
STRAINED = 5.46 * FCC @ np.array([[1.02, 0.01, 0.0], [0.01, 0.99, -0.02], [0.0, -0.02, 1.0]])
SYSTEMS = {
    "no symmetry": aluminium_phosphide(
        kmesh=[3, 2, 1],
        structure={"cell_angstrom": STRAINED, "fractional": [[0, 0, 0], [0.26, 0.245, 0.253]]},
        wannier={"blocks": [VALENCE]},
    ),
    "no inversion": aluminium_phosphide(screening={"eps_inf": None}),
    "non-symmorphic": wurtzite_alp(),
    "mesh breaks the point group": silicon(
        kmesh=[3, 2, 2], dft={"scf_kmesh": [2, 2, 3]}, wannier={"blocks": [VALENCE]}
    ),
}


@cache
def default(system):
    return minikcw.run(SYSTEMS[system], stop_after="hamiltonian")


@pytest.mark.parametrize("switch", [*SWITCHES, pytest.param("all", marks=pytest.mark.slow)])
@pytest.mark.parametrize("system", SYSTEMS)
def test_alpha_is_the_same_without_a_shortcut(system, switch):
    off = dict.fromkeys(SWITCHES if switch == "all" else [switch], False)
    result = minikcw.run(SYSTEMS[system], stop_after="hamiltonian", shortcuts=off)
    assert alphas(result) == pytest.approx(alphas(default(system)), abs=2e-5)
    assert result.ki.eigenvalues_ev == pytest.approx(default(system).ki.eigenvalues_ev, abs=5e-4)


def test_the_shortcuts_are_really_taken():
    assert len(default("no symmetry").stages.model.space_group) == 1
    assert [orbital.same_as for orbital in default("no inversion").orbitals] == [1] * 4 + [5] * 4
    assert [orbital.same_as for orbital in default("non-symmorphic").orbitals] == [1, 2, 3, 3] * 2
    stages = default("mesh breaks the point group").stages
    assert 2 < len(stages.bands.group) < len(stages.model.symmetry)
    assert stages.model.band_grid("coarse").size < stages.model.band_grid().size / 2


def test_results_do_not_depend_on_the_number_of_workers():
    one, three = (minikcw.run(silicon(screening={"eps_inf": None}), workers=n) for n in (1, 3))
    assert alphas(one) == pytest.approx(alphas(three), abs=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("case", ["lif-333", "gaas-222", "zno-222"])
def test_the_coarse_grid_holds_for_semicore_states(case):
    path = REFERENCE / case / "input.toml"
    fast, full = (minikcw.run(path, stop_after="screening", shortcuts={"coarse_grid": on}) for on in (True, False))
    assert alphas(fast) == pytest.approx(alphas(full), abs=2e-5)
