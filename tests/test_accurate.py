"""Orbitals that keep to their energy, the accurate method, and what is given beside a gap."""

import runpy

import ase.build
import numpy as np
import pytest
from systems import CONDUCTION, ROOT, SURVEY, VALENCE, aluminium_phosphide, silicon

import minikcw
from minikcw.units import HARTREE_EV
from minikcw.wannier.descent import dot, rotation
from minikcw.wannier.energy import dual_spread
from minikcw.wannier.localise import kicked
from minikcw.wannier.overlaps import compute_overlaps, dagger
from minikcw.workflow.diagnostics import diagnose

WEIGHTED = {"kmesh": [3, 3, 3], "wannier": {"energy_weight": 3.26, "blocks": [VALENCE, CONDUCTION | {"adapt": True}]}}


def levels(result):
    return result.stages.orbitals.hamiltonian(result.stages.bands).diagonal(axis1=1, axis2=2).real.mean(axis=0)


@pytest.fixture(scope="module")
def weighted():
    return minikcw.run(silicon(**WEIGHTED))


@pytest.fixture(scope="module")
def from_structure():
    settings = {"ecutwfc_ry": 14, "dft": {"scf_kmesh": (4, 4, 4), "scf_kshift": (1, 1, 1)}, "bands": {"path_points": 4}}
    return minikcw.run(ase.build.bulk("Si"), kmesh=(3, 3, 3), **settings)


def test_the_gradient_of_the_spread_in_space_and_energy(tiny):
    bands, block = tiny.stages.bands, tiny.stages.orbitals.blocks[0]
    overlaps = compute_overlaps(bands).of_bands(block.bands)
    gauge, rng = kicked(block.gauge, overlaps.stencil, 0.3, 0), np.random.default_rng(1)
    step = rng.normal(size=(len(gauge), 4, 8)).view(complex)
    step -= dagger(step)

    def cost(at, weight=2000.0):
        hamiltonian = dagger(at) @ (bands.energies[:, block.bands, None] * at)
        return dual_spread(overlaps.in_gauge(at), hamiltonian, weight, block.centres)

    ahead, behind = (cost(gauge @ rotation(h * step)).total for h in (1e-5, -1e-5))
    assert dot(cost(gauge).gradient, step) == pytest.approx((ahead - behind) / 2e-5, rel=1e-6)
    assert dot(cost(gauge, 0.0).gradient, step) != pytest.approx((ahead - behind) / 2e-5, rel=0.1)


def test_bonds_turn_into_one_s_and_three_p(weighted):
    s, *p = np.sort(levels(weighted)[:4]) * HARTREE_EV
    assert np.ptp(p) < 1e-4 < 4 < p[0] - s
    assert [orbital.same_as for orbital in weighted.orbitals[:4]] == [1, 2, 2, 2]
    assert max(orbital.imaginary_fraction for orbital in weighted.orbitals) < 1e-5
    assert weighted.ki.degeneracy_splitting_ev < 1e-3


def test_the_weight_lowers_the_gap_of_a_covalent_crystal(weighted):
    plain = minikcw.run(silicon(**WEIGHTED), wannier={"energy_weight": 0}, stop_after="hamiltonian")
    assert 0.15 < plain.ki.gap_on_mesh_ev - weighted.ki.gap_on_mesh_ev < 0.8


def test_the_minimum_is_reproducible(weighted):
    """From other trial functions, without shortcuts, and in a cell that is turned."""
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    cell = np.array(silicon()["structure"]["cell_angstrom"]) @ turn * np.linalg.det(turn)
    changes = {"structure": {"cell_angstrom": cell}, "shortcuts": {"symmetry": False, "single_precision": False}}
    other = minikcw.run(silicon(**WEIGHTED), None, 1, "wannier", wannier={"blocks": [{"bands": [1, 4]}]}, **changes)
    assert np.sort(other.stages.orbitals.spreads) == pytest.approx(np.sort(weighted.stages.orbitals.spreads[:4]), 1e-3)
    assert np.sort(levels(other)) == pytest.approx(np.sort(levels(weighted)[:4]), abs=1e-4)


def test_in_a_compound_the_orbitals_gather_on_the_anion():
    result = minikcw.run(aluminium_phosphide(**WEIGHTED), stop_after="wannier", wannier={"blocks": [VALENCE]})
    assert {orbital.site for orbital in result.orbitals} == {"P2"}


def test_a_method_sets_defaults_and_given_keys_win():
    settings = minikcw.load_settings("example:Si.cif", method="accurate")
    assert (settings.dft.functional, settings.ki.order, settings.wannier.energy_weight) == ("pbe", "full", 3.26)
    plan = minikcw.make_plan(minikcw.load_settings("example:Si.cif", method="accurate", functional="lda"))
    assert (plan.model.xc.functional.name, plan.settings.ki.order) == ("LDA", "full")
    assert 'dft.functional = "lda", which wins' in " ".join(plan.notes)
    assert minikcw.load_settings("example:Si.cif") == minikcw.load_settings("example:Si.cif", method="paper")


def test_masses_are_the_curvatures_of_the_bands(from_structure):
    """Against Kohn–Sham levels from scratch, along the valley's axis and across it."""
    stages, dft = from_structure.stages, from_structure.dft
    to_fractional = np.linalg.inv(stages.model.structure.reciprocal)
    for axis, mass in zip(dft.electron_mass_axes, dft.electron_masses_me[0], strict=True):
        steps = np.outer([-0.015, 0, 0.015], axis) @ to_fractional
        band = [minikcw.solve_bands(stages.kohn_sham, dft.cbm_kpoint + d, 5, offset=-d).energies[4] for d in steps]
        assert mass == pytest.approx(0.015**2 / np.diff(band, 2)[0], rel=0.04)
    longitudinal, *transverse = dft.electron_masses_me[0]
    assert longitudinal > 4 * transverse[0] == pytest.approx(4 * transverse[1], rel=1e-3)
    heavy, also_heavy, light = from_structure.ki.hole_masses_me[:, 0]
    assert heavy == pytest.approx(also_heavy, rel=0.02)
    assert 0.1 < light < 0.8 * heavy


def test_the_direct_gap(from_structure):
    for spectrum in (from_structure.dft, from_structure.ki):
        assert spectrum.direct_gap_ev == pytest.approx(np.diff(spectrum.eigenvalues_ev[0, 3:5])[0], abs=1e-3)
        assert not spectrum.direct_gap_kpoint.any()
    assert "at Γ" in str(from_structure)


def test_the_gap_has_an_error_bar(from_structure, tmp_path):
    ki, parts = from_structure.ki, from_structure.ki.gap_uncertainty_parts_ev
    assert 0 < min(parts.mesh, parts.cutoff, parts.eps_inf) <= parts.numerical < 0.2 < parts.method
    assert parts.method < ki.gap_uncertainty_ev < parts.method + parts.numerical
    from_structure.save(tmp_path)
    for text in (str(from_structure), (tmp_path / "report.html").read_text()):
        assert f"± {ki.gap_uncertainty_ev:.2f}" in text
        assert "--method accurate" in text


def test_the_error_of_the_cutoff_is_near_what_a_high_one_changes():
    low, high = (minikcw.run(silicon(), ecutwfc_ry=cutoff, stop_after="nscf") for cutoff in (16, 40))
    estimates = [result.stages.cutoff_error.of_gap * HARTREE_EV for result in (low, high)]
    assert estimates[0] > 4 * estimates[1] > 0
    assert 1 / 2 < estimates[0] / abs(low.dft.gap_on_mesh_ev - high.dft.gap_on_mesh_ev) < 2


@pytest.mark.parametrize(
    ("kind", "system", "method"),
    [
        ("solid", "Si", "paper"),
        *(
            pytest.param(*row, marks=pytest.mark.slow)
            for row in [("solid", "Si", "accurate"), ("solid", "AlP", "whole"), ("molecule", "LiH", "accurate")]
        ),
    ],
)
def test_a_row_of_the_benchmark_comes_out_again(tmp_path, monkeypatch, kind, system, method):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    benchmark = runpy.run_path(ROOT / "benchmarks" / "gaps.py")
    rows = benchmark["read"](ROOT / "benchmarks" / "gaps.csv")
    recorded = next(row for row in rows if (row["kind"], row["system"], row["method"]) == (kind, system, method))
    row = benchmark["compute"](kind, system, method, tmp_path, None)
    for column in ("dft_ev", "ki_ev"):
        assert float(row[column]) == pytest.approx(float(recorded[column]), abs=5e-3)


def test_refining_moves_the_dielectric_constant_towards_that_of_a_better_mesh():
    def dielectric(shift, stage):
        dft = {"scf_kmesh": [4, 4, 4], "scf_kshift": [shift] * 3}
        return minikcw.run(silicon(dft=dft, screening={"eps_inf": None}), stop_after=stage).dielectric

    through_gamma, better = dielectric(0, "screening"), dielectric(1, "dielectric").eps_inf[0, 0]
    assert better < through_gamma.refined_eps_inf[0, 0] < through_gamma.eps_inf[0, 0] - 1


def test_a_dielectric_constant_that_is_too_low_is_not_silent(from_structure):
    tensors = {"eps_inf": 4.8 * np.eye(3), "refined_eps_inf": 5.3 * np.eye(3)}
    low = from_structure.model_copy(update={"dielectric": from_structure.dielectric.model_copy(update=tensors)})
    assert any("4.80 and not about 5.30" in warning for warning in diagnose(low, from_structure.stages.model))


@pytest.mark.slow
def test_degeneracies_hold_where_the_empty_orbitals_lose_the_centre_of_inversion():
    result = minikcw.run(SURVEY["CaO"], stop_after="hamiltonian", method="accurate")
    assert result.ki.degeneracy_splitting_ev < 1e-3
