"""The shortcuts that screen on a sketch of the electrons, and the run for the gap alone."""

import json

import ase.build
import numpy as np
import pytest
from systems import silicon

import minikcw
from minikcw.cli import main
from minikcw.crystal.few_points import few_points
from minikcw.crystal.kmesh import KMesh
from minikcw.crystal.symmetry import irreducible_wedge, trivial_group
from minikcw.errors import CalculationError
from minikcw.io.settings import merged
from minikcw.io.toml_writer import to_toml
from minikcw.koopmans import sketched
from minikcw.response.cg import UnstableGroundState
from minikcw.response.two_grids import coarse_energy

pytestmark = pytest.mark.filterwarnings("ignore::minikcw.DoubtfulResult")
# The 3d shell of arsenic is held.
GIVEN = {
    "kmesh": (3, 3, 3),
    "dft": {"ecutwfc_ry": 30, "scf_kmesh": (2, 2, 2)},
    "screening": {"eps_inf": 8.0, "share_work": True, "tolerance": 1e-4},
    "ki": {"order": "full", "supercell": (2, 2, 1)},
    "bands": {"smooth": False, "kpoints": [[0.1, 0.2, 0.3]]},
    "output": {"report": False},
}
BOTH = {"sketch_response": True, "sketch_relaxation": True}


def run(out, **changes):
    return minikcw.run(ase.build.bulk("AlAs", "zincblende", a=5.66), out, **merged(GIVEN, changes))


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    """In one folder, from the least work to the most."""
    folder = tmp_path_factory.mktemp("sketch")
    changes = {
        "gap": {"screening": BOTH, "gap_only": True},
        "both": {"screening": BOTH},
        "potentials": {"screening": BOTH | {"sketch_potentials": True}},
        "response": {"screening": {"sketch_response": True}},
        "plain": {},
        "again": {"screening": BOTH},
    }
    return {name: run(folder, **keys) for name, keys in changes.items()}


@pytest.mark.parametrize(("name", "without"), [("both", "response"), ("response", "plain"), ("both", "plain")])
def test_each_sketch_leaves_the_gap_and_nearly_the_deep_levels(runs, name, without):
    quick, slow = runs[name].ki, runs[without].ki
    assert quick.gap_ev == pytest.approx(slow.gap_ev, abs=0.02)
    assert 1e-4 < np.abs(quick.eigenvalues_ev - slow.eigenvalues_ev).max() < 0.1


def test_a_rough_grid_keeps_the_levels(tmp_path):
    given = silicon(ki={"order": "full"}, dft={"ecutwfc_ry": 30, "functional": "pbe"})
    rough, full = (minikcw.run(given, tmp_path, screening={"sketch_potentials": on}) for on in (True, False))
    assert len(rough.stages.whole_problem.smooth) == len(rough.orbitals)
    assert 1e-6 < np.abs(rough.ki.eigenvalues_ev - full.ki.eigenvalues_ev).max() < 0.005
    assert 1e-6 < abs(rough.ki.second_order.gap_ev - full.ki.second_order.gap_ev) < 0.02


def test_a_compact_orbital_keeps_the_full_grid(runs):
    assert min(runs["potentials"].stages.whole_problem.smooth) >= 5
    assert runs["potentials"].ki.eigenvalues_ev == pytest.approx(runs["both"].ki.eigenvalues_ev, abs=0.005)


def test_the_dielectric_tensor_of_a_sketch_is_right_to_a_percent(tmp_path):
    def tensor(on):
        keys = {"dft": {"ecutwfc_ry": 30, "scf_kmesh": (4, 4, 4), "scf_kshift": (1, 1, 1)}, "kmesh": (2, 2, 2)}
        plan = minikcw.make_plan(minikcw.load_settings(ase.build.bulk("AlAs", "zincblende", a=5.66), sketch=on, **keys))
        return minikcw.stages.dielectric(plan)[0].tensor

    assert 1e-5 < np.abs(tensor(True) - (true := tensor(False))).max() / true[0, 0] < 0.01


@pytest.mark.parametrize("size", [3, 4, 5])
def test_a_few_points_average_the_nearest_lattice_waves_to_zero(size):
    mesh = KMesh((size,) * 3)
    chosen, weights = few_points(mesh, np.eye(3), irreducible_wedge(mesh, trivial_group()), 4)
    assert len(chosen) <= 4 and weights.min() > 0 and weights.sum() == pytest.approx(1)
    assert np.abs(weights @ np.exp(2j * np.pi * mesh.points[chosen])).max() < 0.35  # one point gives 1


def test_a_response_that_is_unstable_in_the_sketch_is_solved_without(monkeypatch):
    def unstable(_):
        raise UnstableGroundState

    monkeypatch.setattr(sketched, "coarse_energy", lambda _, *rest: coarse_energy(unstable, *rest))
    quick, plain = (minikcw.run(silicon(kmesh=[3, 3, 3]), stop_after="screening", sketch=on) for on in (True, False))
    assert quick.stages.linear_problem.sharing.anchors
    assert quick.stages.screening.alphas == pytest.approx(plain.stages.screening.alphas, abs=1e-6)


def test_the_sketch_holds_the_deep_bands_and_has_fewer_waves(runs):
    sketch = runs["both"].stages.sketch
    assert sketch.held == (5,) and sketch.ecutwfc_ry < 20
    assert runs["both"].ki.second_order.gap_ev == pytest.approx(runs["plain"].ki.second_order.gap_ev, abs=0.02)


def test_what_was_solved_without_a_sketch_is_used(runs):
    assert runs["again"].ki.eigenvalues_ev[:, 5:] == pytest.approx(runs["plain"].ki.eigenvalues_ev[:, 5:], abs=1e-6)


def test_a_relaxation_that_fails_in_the_sketch_is_done_without(monkeypatch):
    given = silicon(ki={"order": "full"})
    monkeypatch.setattr(sketched, "RELAXATION_TOLERANCE", 0.0)
    with pytest.raises(CalculationError):  # no step can reach that tolerance
        problem = (stages := minikcw.run(given, screening=BOTH).stages).beyond_problem
        problem._relaxation(sketched.WholeTask(0, "relaxed"), problem._frozen(), problem._valence_cells[-1], 0.0)
    plain = minikcw.run(given, screening={"sketch_response": True}).stages
    assert stages.screening.alphas == pytest.approx(plain.screening.alphas, abs=1e-6)


@pytest.mark.parametrize("limit", ["_LARGEST_ERROR", "_MOST_APART"])
def test_cells_that_disagree_are_not_trusted(monkeypatch, limit):
    monkeypatch.setattr(sketched, limit, 0.0)
    quick, plain = (
        minikcw.run(silicon(ki={"order": "full"}), screening={"sketch_relaxation": on}) for on in (True, False)
    )
    assert quick.stages.sketch_relaxations
    assert quick.stages.screening.alphas == pytest.approx(plain.stages.screening.alphas, abs=1e-6)


def test_a_run_for_the_gap_alone_has_that_gap_and_says_what_it_lacks(runs):
    short, whole = runs["gap"], runs["both"]
    assert short.ki.gap_ev == pytest.approx(whole.ki.gap_ev, abs=1e-6)
    assert short.ki.gap_uncertainty_ev == pytest.approx(whole.ki.gap_uncertainty_ev, abs=1e-6)
    assert [orbital.alpha is None for orbital in short.orbitals] == [n < 6 for n in range(len(short.orbitals))]
    assert short.ki.eigenvalues_ev is None and short.blocks[0].ki_mean_ev is None and short.bands is None
    assert "left out the screening of 6 deep orbitals" in str(short)
    assert "NaN" not in short.to_json()
    with pytest.raises(minikcw.InputError, match="without --gap-only"):
        short.bands_at([[0, 0, 0]])


def test_a_later_run_reuses_the_work_for_the_gap(runs):
    numbers = {int(name.split("orbital")[1].split("-")[0]) for name in runs["both"].reused if "/orbital" in name}
    assert numbers == {orbital.same_as for orbital in runs["both"].orbitals[6:]}


def test_the_flag_keeps_the_warnings_and_refuses_a_model(tmp_path, capsys):
    (path := tmp_path / "si.toml").write_text(to_toml(silicon()))
    assert main(["run", str(path), "--out", str(tmp_path), "--gap-only"]) == 0
    assert "Poor interpolation" in capsys.readouterr().err
    assert "bands" not in json.loads((tmp_path / "results.json").read_text())
    assert main(["run", str(path), "--out", str(tmp_path), "--gap-only", "--write-wannier90"]) == 2
    assert "Remove ki.gap_only" in capsys.readouterr().err


@pytest.mark.slow
@pytest.mark.parametrize("name", ["spinors", "magnet", "dense mesh"])
def test_other_kinds_of_crystal_keep_their_gap(tmp_path, name):
    nitrogen = ase.Atoms("N", cell=np.diag([3.3, 3.5, 3.7]), pbc=True, magmoms=[3])
    source, changes = {
        "spinors": (ase.build.bulk("AlAs", "zincblende", a=5.66), {"dft": {"spin_orbit": True, "functional": "pbe"}}),
        "magnet": (nitrogen, {}),
        "dense mesh": (ase.build.bulk("Si"), {"kmesh": (6, 6, 6), "dft": {"ecutwfc_ry": 20}}),
    }[name]
    keys = merged(GIVEN, changes) | {"gap_only": True}
    quick, plain = (minikcw.run(source, tmp_path, **merged(keys, {"screening": on})) for on in (BOTH, {}))
    assert quick.stages.linear_problem.sharing.anchors
    assert 1e-5 < abs(quick.ki.gap_ev - plain.ki.gap_ev) < 0.02


@pytest.mark.slow
def test_an_ionic_solid_keeps_its_gap(tmp_path):
    """Its 2s shell must respond, and its empty orbital lies where the density is low."""
    crystal, keys = ase.build.bulk("LiF", "rocksalt", a=4.03), {"method": "accurate", "quality": "quick"}
    quick, plain = (minikcw.run(crystal, tmp_path, gap_only=True, sketch=on, **keys) for on in (True, False))
    assert quick.stages.sketch.held == (1,)
    assert 1e-5 < abs(quick.ki.gap_ev - plain.ki.gap_ev) < 0.02
