"""ε∞ on a mesh of its own, which a run takes where the SCF's automatic one is too coarse."""

import ase.build
import numpy as np
import pytest
from systems import silicon

import minikcw
from minikcw.planning.meshes import denser_mesh

SHIFTED = {"scf_kmesh": [4, 4, 4], "scf_kshift": [1, 1, 1]}
SMALL = {"quality": "quick", "kmesh": (2, 2, 2), "ecutwfc_ry": 12, "ki": {"gap_only": True}}


def epsilon(dft, **screening):
    settings = silicon(dft=dft, screening={"eps_inf": None, **screening})
    return minikcw.run(settings, stop_after="dielectric").dielectric.eps_inf


def test_its_own_mesh_gives_what_an_scf_on_that_mesh_gives():
    on_four, on_six = epsilon(SHIFTED), epsilon(SHIFTED | {"scf_kmesh": [6, 6, 6]})
    assert on_four[0, 0] - on_six[0, 0] > 0.5
    assert epsilon(SHIFTED, eps_kmesh=[4, 4, 4]) == pytest.approx(on_four, abs=1e-3)
    assert epsilon(SHIFTED, eps_kmesh=[6, 6, 6]) == pytest.approx(on_six, abs=0.02)


@pytest.mark.parametrize(
    ("sides", "periodic", "shape", "denser"),
    [
        ([4, 4, 4], [True] * 3, (4, 4, 4), (6, 6, 6)),
        ([8.2, 11.7, 8.3], [True] * 3, (2, 2, 2), (4, 2, 4)),
        ([3, 3, 12], [True, True, False], (8, 8, 1), (10, 10, 1)),
    ],
)
def test_the_shortest_sides_of_the_supercell_grow(sides, periodic, shape, denser):
    assert denser_mesh(np.diag(sides), np.array(periodic), shape) == denser


def test_a_coarse_automatic_mesh_is_mended_and_the_ground_state_stays(tmp_path):
    stretched = ase.build.bulk("Si", a=5.92)  # whose direct gap is small
    mended = minikcw.run(stretched, tmp_path, **SMALL)
    with pytest.warns(minikcw.DoubtfulResult, match="dielectric tensor is not converged"):
        given = minikcw.run(stretched, dft=SHIFTED, **SMALL)
    assert mended.input["screening"]["eps_kmesh"] == [6, 6, 6]
    assert any("ε∞ again on 6×6×6" in note for note in mended.notes)
    assert not any("dielectric" in warning for warning in mended.warnings)
    assert mended.dft.total_energy_ry == pytest.approx(given.dft.total_energy_ry, abs=1e-6)
    assert mended.dielectric.peak_share < given.dielectric.peak_share / 1.5

    again = minikcw.run(mended.input, tmp_path)
    assert "dielectric" in again.reused
    assert again.ki.gap_ev == pytest.approx(mended.ki.gap_ev, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("atoms", "keys", "coarse", "fine"),
    [
        (ase.build.bulk("Si"), {"dft": {"spin_orbit": True}}, [2, 2, 2], [4, 4, 4]),
        (ase.build.bulk("H", "sc", a=3.0), {"dft": {"total_magnetization": 1}}, [2, 2, 2], [4, 4, 4]),
        (ase.build.graphene("BN", a=2.5, vacuum=6), {}, [3, 3, 1], [5, 5, 1]),
    ],
    ids=["spinors", "magnet", "layer"],
)
def test_other_kinds_of_system_take_it_too(atoms, keys, coarse, fine):
    def tensor(mesh, **screening):
        dft = keys.get("dft", {}) | {"ecutwfc_ry": 20, "scf_kmesh": mesh, "scf_kshift": [int(n > 1) for n in mesh]}
        return minikcw.run(atoms, dft=dft, screening=screening, stop_after="dielectric").stages.dielectric.tensor

    own, wanted = tensor(coarse, eps_kmesh=fine), tensor(fine)
    assert np.abs(own - wanted).max() < 0.25 * np.abs(tensor(coarse) - wanted).max()
