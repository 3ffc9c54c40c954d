"""The error bar that knows the material, and the gap to quote."""

import ase.build
import numpy as np
import pytest

import minikcw
from minikcw.io.results import Results
from minikcw.koopmans.method_error import CALIBRATION, METHOD_ERRORS
from minikcw.report.rows import row_of
from minikcw.workflow.diagnostics import diagnose

SILICON = ase.build.bulk("Si", a=5.431)
SMALL = {"method": "accurate", "quality": "quick", "ecutwfc_ry": 14, "kmesh": (3, 3, 3)}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("silicon")


@pytest.fixture(scope="module")
def alone(folder):
    return minikcw.run(SILICON, folder, **SMALL)


@pytest.fixture(scope="module")
def with_hybrid(folder, alone):
    return minikcw.run(SILICON, folder, hybrid="tuned", **SMALL)


def test_the_bar_is_made_of_its_parts(alone):
    parts = alone.ki.gap_uncertainty_parts_ev
    terms = CALIBRATION.floor, CALIBRATION.per_distance * parts.tuned_distance, parts.localisation / 4
    assert parts.method == pytest.approx(np.linalg.norm(terms))
    assert alone.ki.gap_uncertainty_ev == pytest.approx(np.hypot(parts.method, parts.numerical))
    assert f"the tuned hybrid is {abs(parts.tuned_distance):.2f} eV away" in str(alone)


def test_two_points_give_the_distance_to_the_whole_hybrid(alone, with_hybrid):
    distance = with_hybrid.ki.gap_on_mesh_ev - with_hybrid.hybrid.gap_on_mesh_ev
    assert abs(distance) > 0.05
    assert alone.ki.gap_uncertainty_parts_ev.tuned_distance == pytest.approx(distance, abs=0.015)


def test_the_spreads_tell_what_the_energy_weight_does_to_the_gap(folder, alone):
    unweighted = minikcw.run(SILICON, folder, wannier={"energy_weight": 0}, **SMALL)
    moved = unweighted.ki.gap_on_mesh_ev - alone.ki.gap_on_mesh_ev
    assert alone.ki.gap_uncertainty_parts_ev.localisation == pytest.approx(moved, rel=0.4)
    parts = unweighted.ki.gap_uncertainty_parts_ev
    assert (parts.method, parts.tuned_distance, unweighted.recommended) == (METHOD_ERRORS["solid"]["whole"], None, None)


def test_a_small_strain_leaves_the_bar(alone):
    strained = SILICON.copy()
    strained.set_cell(strained.cell @ np.diag([1.002, 1, 0.999]), scale_atoms=True)
    before, after = (r.ki.gap_uncertainty_parts_ev for r in (alone, minikcw.run(strained, gap_only=True, **SMALL)))
    assert after.localisation == pytest.approx(before.localisation, abs=0.02)
    assert after.tuned_distance == pytest.approx(before.tuned_distance, abs=0.02)


def test_the_mean_of_both_gaps_is_the_one_to_quote(alone, with_hybrid, tmp_path):
    mean = (with_hybrid.ki.gap_ev + with_hybrid.hybrid.gap_ev) / 2
    assert with_hybrid.recommended.gap_ev == pytest.approx(mean) == row_of(with_hybrid)["recommended_gap_ev"]
    assert alone.recommended.gap_ev == pytest.approx(mean, abs=0.02)
    with_hybrid.save(tmp_path)
    for text in (str(with_hybrid), (tmp_path / "report.html").read_text()):
        assert f"Quote a gap of {mean:.2f} eV" in text
        assert f"{with_hybrid.ki.gap_ev:.2f} and the tuned" in text
    assert Results.load(tmp_path / "results.json").recommended == with_hybrid.recommended


def test_beside_another_ki_the_hybrid_is_the_one_to_quote(folder, with_hybrid):
    result = minikcw.run(SILICON, folder, hybrid="tuned", wannier={"energy_weight": 0}, **SMALL)
    assert result.recommended.gap_ev == result.hybrid.gap_ev
    assert f"and not KI's {result.ki.gap_ev:.2f}" in str(result)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"tuned_distance": 1.2}, "the tuned hybrid's gap is 1.20 eV narrower"),
        ({"tuned_distance": -1.2}, "the tuned hybrid's gap is 1.20 eV wider"),
        ({"localisation": 3.0}, "it depends on the choice of orbitals"),
        ({"mesh": 0.6}, "the orbitals are large for the mesh"),
        ({"cutoff": 0.6}, "the cutoff is low"),
        ({"start": 0.6}, "it depends on the U or the shift"),
    ],
)
def test_a_large_bar_names_its_largest_part(alone, changes, cause):
    def warnings(bar):
        parts = alone.ki.gap_uncertainty_parts_ev.model_copy(update=changes)
        ki = alone.ki.model_copy(update={"gap_uncertainty_ev": bar, "gap_uncertainty_parts_ev": parts})
        return " ".join(diagnose(alone.model_copy(update={"ki": ki}), alone.stages.model))

    assert f"error bar is 0.70 eV, mostly because {cause}" in warnings(0.7)
    assert "error bar" not in warnings(0.49)


@pytest.mark.parametrize("screening", [{"coulomb": "none"}, {"alphas": [0.15] * 8}], ids=str)
def test_without_the_hybrids_screening_the_bar_is_the_same_for_all(folder, alone, screening):
    result = minikcw.run(SILICON, folder, screening=screening, **SMALL)
    assert result.ki.gap_uncertainty_parts_ev.method == METHOD_ERRORS["solid"]["accurate"]
    assert result.recommended is None


@pytest.mark.slow
def test_a_magnet_is_given_a_gap_to_quote_only_beside_the_whole_hybrid(tmp_path):
    """Its gap may lie between the two spins."""
    keys = SMALL | {"kmesh": (2, 2, 2), "dft": {"total_magnetization": 3}, "ecutwfc_ry": 20, "gap_only": True}
    nitrogen = ase.build.bulk("N", "fcc", a=4.2)
    assert minikcw.run(nitrogen, tmp_path, **keys).recommended is None
    result = minikcw.run(nitrogen, tmp_path, hybrid="tuned", **keys)
    assert result.recommended.gap_ev == pytest.approx((result.ki.gap_ev + result.hybrid.gap_ev) / 2)
    assert "tested only on bulk solids without moments" in str(result)
