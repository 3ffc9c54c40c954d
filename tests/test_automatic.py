"""From a structure alone."""

import ase.build
import ase.io
import numpy as np
import pytest
from systems import ROOT, alphas

import minikcw
from minikcw.automatic.occupied import _selected_columns
from minikcw.automatic.sites import atom_orbits, bond_orbits, hole_orbits
from minikcw.automatic.workbench import Workbench
from minikcw.cli import main

STRUCTURES = ROOT / "examples" / "structures"
SMALL = {
    "ecutwfc_ry": 10,
    "kmesh": (3, 3, 3),
    "scf_kmesh": (3, 3, 3),
    "screening": {"eps_inf": 9},
    "bands": {"path": "GX", "path_points": 3},
}


def model_of(source):
    return minikcw.make_plan(minikcw.load_settings(source)).model


@pytest.fixture(scope="module")
def primitive():
    return minikcw.run(ase.build.bulk("AlP", "zincblende", 5.46), **SMALL)


def test_a_structure_is_enough(primitive):
    assert [block.occupied for block in primitive.blocks] == [True, False]
    assert [orbital.site for orbital in primitive.orbitals[:4]] == ["Al1–P2"] * 4
    assert np.all((alphas(primitive) > 0) & (alphas(primitive) < 1))
    assert primitive.ki.degeneracy_splitting_ev < 0.01
    assert primitive.bands.interpolation_error_near_gap_ev < 0.05
    assert primitive.ki.gap_ev > primitive.dft.gap_ev + 0.5


def test_a_conventional_rotated_and_rounded_cell_gives_the_same_gap(primitive):
    atoms = ase.build.bulk("AlP", "zincblende", 5.46, cubic=True)[::-1]
    atoms.rotate(37, (1, 2, 3), rotate_cell=True)
    atoms.translate((0.3, 0.1, -0.7))
    atoms.set_scaled_positions(atoms.get_scaled_positions().round(4))
    result = minikcw.run(atoms, **SMALL)
    assert "Reduced the cell from 8 to 2 atoms" in str(result)
    assert result.ki.gap_ev == pytest.approx(primitive.ki.gap_ev, abs=0.002)


def test_init_writes_an_input_that_reproduces_the_run(tmp_path, capsys):
    ase.io.write(tmp_path / "AlP.cif", ase.build.bulk("AlP", "zincblende", 5.46, cubic=True))
    options = ["--quality", "quick", "--ecutwfc-ry", "8", "--kmesh", "2", "2", "2"]
    assert main(["init", str(tmp_path / "AlP.cif"), *options]) == 0
    text = capsys.readouterr().out
    assert "# bond centres, localised" in text
    (tmp_path / "AlP.toml").write_text(text)
    written = minikcw.run(tmp_path / "AlP.toml", stop_after="screening")
    direct = minikcw.run(tmp_path / "AlP.cif", stop_after="screening", quality="quick", ecutwfc_ry=8, kmesh=(2, 2, 2))
    assert written.input == direct.input
    assert alphas(written) == pytest.approx(alphas(direct), abs=1e-12)


def test_coordinates_rounded_to_four_digits_keep_the_whole_group():
    assert len(model_of(STRUCTURES / "ZnO.cif").space_group) == 12


def test_sites_of_rock_salt_and_perovskite():
    salt, perovskite = model_of(STRUCTURES / "LiF.cif"), model_of(STRUCTURES / "SrTiO3.cif")
    (holes,) = hole_orbits(salt.structure, salt.space_group)
    assert np.sort(holes.positions, axis=0) == pytest.approx(np.array([[0.25] * 3, [0.75] * 3]))
    titanium = atom_orbits(perovskite.structure, perovskite.space_group)[1]
    assert titanium.closed_sets(2) == [(1, 2, 4)]  # t2g is permuted, and eg is mixed
    assert {orbit.name: len(orbit.positions) for orbit in bond_orbits(perovskite.structure, perovskite.space_group)}[
        "O–Ti bonds"
    ] == 6


def test_selected_columns_reach_the_same_minimum_as_bonds(tiny):
    bench, bands = Workbench(tiny.stages.kohn_sham, tiny.stages.bands, 14), np.arange(4)
    block = bench.attempt(bands, _selected_columns(bench, bands), localize=True)
    assert block.spreads == pytest.approx(tiny.stages.orbitals.spreads[:4], abs=1e-5)


@pytest.mark.parametrize("orbitals", ["canonical", "wannier"])
def test_a_molecule_has_ionisation_energies(orbitals, tmp_path):
    atoms = ase.build.molecule("SiH4", vacuum=3.0)
    result = minikcw.run(atoms, tmp_path, ecutwfc_ry=10, wannier={"orbitals": orbitals})
    dft, ki = result.dft.ionisation_energies_ev, result.ki.ionisation_energies_ev
    assert 3 < ki[0] - dft[0] < 6
    assert np.ptp(ki[:3]) < 0.01  # the threefold level stays whole
    assert max(orbital.imaginary_fraction for orbital in result.orbitals) < 1e-4
    assert "ionisation energies" in str(result)
    assert (tmp_path / "report.html").exists()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Si", "BN", "LiF"])
def test_normal_quality_needs_no_warning(name):
    result = minikcw.run(STRUCTURES / f"{name}.cif")
    assert result.warnings == []
    assert result.ki.gap_ev > result.dft.gap_ev
