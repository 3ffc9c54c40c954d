"""The shortcut by which orbitals share their screening."""

import ase.build
import numpy as np
import pytest
from systems import BONDS, VALENCE, silicon, zincblende

import minikcw
from minikcw.koopmans import sharing

pytestmark = pytest.mark.filterwarnings("ignore::minikcw.DoubtfulResult")
# The five 3d orbitals of arsenic fall into two sets.
GIVEN = {
    "kmesh": (2, 2, 2),
    "dft": {"ecutwfc_ry": 30, "scf_kmesh": (2, 2, 2)},
    "screening": {"eps_inf": 8.0},
    "ki": {"order": "full", "supercell": (2, 1, 1)},
    "stop_after": "hamiltonian",
}


def test_sharing_leaves_the_gap_and_nearly_the_deep_levels(tmp_path):
    def run(is_quick):
        keys = GIVEN | {"screening": GIVEN["screening"] | {"share_work": is_quick}}
        return minikcw.run(ase.build.bulk("AlAs", "zincblende", a=5.66), tmp_path, **keys)

    quick, whole, again = run(True), run(False), run(True)
    shared = quick.stages.sharing
    assert len(shared.beyond_like) == 1 and shared.linear_like == shared.beyond_like
    solved = [sum(bool(task.iterations) for task in found.stages.whole_responses.values()) for found in (quick, whole)]
    assert solved[0] == solved[1] - 2
    assert quick.ki.eigenvalues_ev[:, 5:] == pytest.approx(whole.ki.eigenvalues_ev[:, 5:], abs=1e-6)
    assert 1e-4 < np.abs(quick.ki.eigenvalues_ev - whole.ki.eigenvalues_ev).max() < 0.1
    assert again.ki.eigenvalues_ev == pytest.approx(whole.ki.eigenvalues_ev, abs=1e-6)  # what was solved is used


def test_a_shell_within_the_valence_block_shares_too(tmp_path):
    def run(on):
        keys = GIVEN | {"screening": GIVEN["screening"] | {"share_work": on}, "gap_only": True}
        keys["dft"] = GIVEN["dft"] | {"ecutwfc_ry": 60}
        return minikcw.run(ase.build.bulk("ZnS", "zincblende", a=5.41), tmp_path, **keys)

    quick, whole = run(True), run(False)
    (copy,) = quick.stages.sharing.linear_like
    orbital = quick.orbitals[quick.stages.densities.distinct[copy].orbital]
    assert orbital.character.startswith("Zn 3d") and orbital.block == len(quick.blocks) - 1
    assert 1e-5 < abs(quick.ki.gap_on_mesh_ev - whole.ki.gap_on_mesh_ev) < 0.01


def test_low_bonds_that_make_the_valence_top_are_no_shell():
    diamond = zincblende(("C", "C"), 3.57, dft={"ecutwfc_ry": 30}, wannier={"blocks": [VALENCE]})
    stages = minikcw.run(diamond, stop_after="wannier").stages
    assert stages.orbitals.spreads[:4].max() < sharing._COMPACT
    assert not sharing._in_shells(stages.bands, stages.orbitals, 4).any()


def test_orbitals_that_are_nearly_equal_share_their_alpha():
    """Trial functions that are a little off make four bonds that the test of their symmetry tells apart."""
    lines = ["f=0.145,0.125,0.125:s", *BONDS[1:]]
    given = silicon(kmesh=[3, 3, 3], wannier={"blocks": [{"bands": [1, 4], "projections": lines, "localize": False}]})
    shared, whole = (minikcw.run(given, screening={"share_work": on}, order="full") for on in (True, False))
    assert shared.stages.sharing.linear_like
    assert shared.ki.eigenvalues_ev == pytest.approx(whole.ki.eigenvalues_ev, abs=2e-3)
