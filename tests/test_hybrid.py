"""Hybrid functionals."""

import json
import re
import shutil
import subprocess
from dataclasses import replace

import ase.build
import numpy as np
import pytest
from systems import REFERENCE, VALENCE, aluminium_phosphide, silicon, wurtzite_alp
from test_layers import boron_nitride
from test_magnets import hydrogen, in_box, nitrogen
from test_restart import COMMAND, MPIRUN

import minikcw
from minikcw.dft.functionals import FUNCTIONALS
from minikcw.dft.short_range import short_range_exchange
from minikcw.dft.terms.exchange import ExactExchange, Fractions, RestOfPbe
from minikcw.hybrid.fock import Fock, exchange_kernel
from minikcw.io.toml_writer import to_toml
from minikcw.report import plots

pytestmark = pytest.mark.filterwarnings("ignore::minikcw.DoubtfulResult")
HSE = {"functional": "hse06"}


def hybrid_of(given, hybrid=HSE, **changes):
    return minikcw.run(given, hybrid=hybrid, stop_after="hybrid", **changes).hybrid


def molecule(atoms, side, **dft):
    atoms = in_box(atoms, side)
    structure = {
        "cell_angstrom": atoms.cell[:],
        "symbols": list(atoms.symbols),
        "fractional": atoms.get_scaled_positions(),
    }
    return {"structure": structure, "screening": {"coulomb": "martyna-tuckerman"}, "dft": {"ecutwfc_ry": 16} | dft}


@pytest.mark.parametrize("case", ["si-333-pbe0", "si-444-hse06", "lif-222-hse06"])
def test_agrees_with_pw(case):
    expected = json.loads((REFERENCE / f"hybrid-{case}" / "expected.json").read_text())
    found = minikcw.run(REFERENCE / f"hybrid-{case}" / "input.toml", stop_after="hybrid").hybrid
    for key, value in expected["hybrid"].items():
        ours = found.eigenvalues_ev[0, : len(value)] if "gamma" in key else getattr(found, key)
        tolerance = expected.get("tolerances", {}).get(f"hybrid.{key}", 2e-4 if "energy" in key else 3e-3)
        assert ours == pytest.approx(value, abs=tolerance), key


def test_the_short_range_exchange_has_its_two_limits():
    """Without screening it is PBE's. In a uniform gas with a large μ it is −πn²/4μ², from the hole's depth alone."""
    n = np.full(4, 0.05)
    sigma = (np.array([0, 0.5, 1.5, 4]) * 2 * (3 * np.pi**2 * n) ** (1 / 3) * n) ** 2
    assert short_range_exchange(n, sigma, 1e-9) == pytest.approx(FUNCTIONALS["pbe"].exchange(n, sigma), rel=1e-4)
    assert short_range_exchange(n[:1], sigma[:1], 30.0) == pytest.approx(-np.pi * 0.05**2 / (4 * 30.0**2), rel=0.01)


@pytest.mark.parametrize("shares", [[1.0], [0.7, 0.3]])
def test_the_semilocal_potential_is_the_slope_of_its_energy(tiny, shares):
    model, term = tiny.stages.model, RestOfPbe(Fractions(0.4, 0.1))
    densities = np.outer(shares, tiny.stages.ground_state.density)
    change = 1e-4 * np.outer([1, -2][: len(shares)], densities[0] * np.exp(-model.density_basis.squares))
    ahead, behind = (term.evaluate(model, densities + sign * change)[0] for sign in (1, -1))
    slope = model.structure.volume * np.vdot(change, term.evaluate(model, densities)[1]).real
    assert (ahead - behind) / 2 == pytest.approx(slope, rel=1e-5)


def test_the_compiled_and_symmetrised_exchange_is_the_plain_sum():
    """In a crystal with a screw axis, at a k that some operations keep, with a coarser mesh of q."""
    stages = minikcw.run(wurtzite_alp(kmesh=[3, 3, 2]), stop_after="nscf").stages
    model, bands = stages.model, stages.bands
    term = ExactExchange(Fractions(0.4, 0.1), (3, 3, 1), 4 * model.ecutwfc_ry)
    occupied = replace(bands, irreducible=tuple(states.lowest(8) for states in bands.irreducible))
    states, expected = occupied.irreducible[-1], 0
    for q in minikcw.KMesh(term.qmesh).centred:
        partners, pairs = occupied.at(bands.mesh.index(states.basis.k - q)), model.density_basis_at(q)
        kernel = exchange_kernel(model, term, pairs) / (9 * model.structure.volume)
        others = partners.basis.relabelled(states.basis.k - q).sampled(partners.coefficients, model.grid)
        columns = [
            sum(u * pairs.to_real(kernel * pairs.from_real(u.conj() * psi), model.grid) for u in others)
            for psi in states.basis.sampled(states.coefficients, model.grid)
        ]
        expected = expected - np.transpose([states.basis.from_real(column) for column in columns])
    assert len(occupied.group.keeping_point(states.basis.k)) > 2
    assert Fock(model, term).apply(occupied, states).applied == pytest.approx(expected, abs=3e-5)


def test_exact_exchange_cancels_the_hartree_energy_of_one_electron():
    stages = minikcw.run(molecule(ase.Atoms("H"), 6.0), stop_after="nscf").stages
    occupied = replace(stages.bands, irreducible=(stages.bands.irreducible[0].lowest(1),))
    found = Fock(stages.model, ExactExchange(Fractions(1, 1), (1, 1, 1), 64)).apply(occupied, occupied.irreducible[0])
    exchange = np.vdot(found.states.coefficients, found.applied).real / 2
    assert exchange == pytest.approx(-stages.ground_state.hartree_energy, rel=1e-4)


@pytest.mark.slow
def test_a_mesh_equals_its_supercell_and_a_closed_shell_its_magnet():
    def on(mesh, **changes):
        given = aluminium_phosphide(kmesh=mesh, dft={"scf_kmesh": mesh, "scf_stars": False}, wannier={"blocks": []})
        return hybrid_of(given, **{"shortcuts": {"symmetry": False}} | changes)

    cell = np.array(aluminium_phosphide()["structure"]["cell_angstrom"]) * [[2], [1], [1]]
    sites = [[0, 0, 0], [0.125, 0.25, 0.25], [0.5, 0, 0], [0.625, 0.25, 0.25]]
    keys = {"cell_angstrom": cell, "symbols": ["Al", "P"] * 2, "fractional": sites, "primitive": False}
    small = on([2, 1, 1])
    large, magnet = on([1, 1, 1], structure=keys), on([2, 1, 1], total_magnetization=0)
    assert large.total_energy_ry == pytest.approx(2 * small.total_energy_ry, abs=2e-4)
    assert large.gap_on_mesh_ev == pytest.approx(small.gap_on_mesh_ev, abs=3e-3)
    assert magnet.total_energy_ry == pytest.approx(small.total_energy_ry, abs=2e-5)
    assert magnet.gap_on_mesh_ev == pytest.approx(small.gap_on_mesh_ev, abs=3e-3)


def test_first_order_lies_a_little_above_self_consistency():
    first, full = (hybrid_of(silicon(dft={"functional": "pbe"}), HSE | {"self_consistent": on}) for on in (False, True))
    assert len(first.scf_accuracy_ry) == 1
    assert 0 < first.total_energy_ry - full.total_energy_ry < 0.01
    assert first.gap_on_mesh_ev == pytest.approx(full.gap_on_mesh_ev, abs=0.05)


def test_the_bands_are_one_more_correction_and_leave_ki_as_it_is(tmp_path):
    given = silicon(kmesh=[3, 3, 3], dft={"scf_kmesh": [3, 3, 3]}, bands={"smooth": True, "kpoints": [[1 / 3, 0, 0]]})
    early = minikcw.run(given, tmp_path, hybrid="hse06", stop_after="hybrid")
    assert not early.orbitals and early.dielectric.peak_share is None
    result, plain = minikcw.run(given, tmp_path, hybrid="hse06"), minikcw.run(given, tmp_path)
    assert {"hybrid_ground", "hybrid_bands"} <= set(result.reused)
    assert result.ki.gap_ev == pytest.approx(plain.ki.gap_ev, abs=1e-4) and plain.hybrid is None
    on_mesh = result.hybrid.eigenvalues_ev[result.stages.bands.mesh.index(np.array([1 / 3, 0, 0]))]
    assert result.bands.corrections_ev["hybrid"][0, :5] == pytest.approx(on_mesh[:5], abs=0.01)
    assert result.dft.gap_ev + 0.4 < result.hybrid.gap_ev < result.hybrid.gap_on_mesh_ev
    assert early.hybrid.gap_ev == pytest.approx(result.hybrid.gap_ev, abs=0.06)
    assert early.dft.gap_ev == pytest.approx(result.dft.gap_ev, abs=0.01)
    assert "HSE06" in str(result) and "hybrid" in result.dos.by_method
    assert any(
        text.get_text().startswith("HSE06, gap") for text in plots.band_figure(result).axes[0].get_legend().texts
    )
    assert minikcw.compare(minikcw.run(result.input, tmp_path), result)


@pytest.mark.parametrize("given", [nitrogen(), hydrogen(kmesh=[1, 1, 2], dft={"scf_kmesh": [1, 1, 2]})])
def test_a_magnet_has_each_spin_s_levels(given):
    result = minikcw.run(given, hybrid="pbe0")
    assert result.dft.gap_on_mesh_ev + 1 < result.hybrid.gap_on_mesh_ev
    for spin in result.stages.channels:
        own, count = result.spins[spin.spin].hybrid, spin.model.num_occupied
        assert spin.hamiltonian.levels("hybrid")[:, :count] * 27.211386 == pytest.approx(
            own.eigenvalues_ev[:, :count], abs=3e-3
        )


def test_the_levels_of_a_layer_and_of_a_molecule_do_not_depend_on_the_box():
    def opening(given):
        result = minikcw.run(given, hybrid={"functional": "pbe0", "self_consistent": False}, stop_after="hybrid")
        return result.hybrid.ionisation_energies_ev[0] - result.dft.ionisation_energies_ev[0]

    low, high = (opening(boron_nitride(height, kmesh=[2, 2, 1], dft={"ecutwfc_ry": 16})) for height in (11.0, 15.0))
    assert low == pytest.approx(high, abs=0.02) and low > 0.5
    small, large = (opening(molecule(ase.build.molecule("H2"), side)) for side in (6.0, 8.0))
    assert small == pytest.approx(large, abs=0.02) and small > 1


def test_the_tuned_hybrid_takes_alpha_and_the_dielectric_constant():
    given = silicon(wannier={"blocks": [VALENCE]}, screening={"eps_inf": None})
    tuned = minikcw.run(given, hybrid="tuned", stop_after="hybrid")
    keys = {"method": "accurate", "order": "second", "stop_after": "screening"}
    ki = minikcw.run(given, **keys)
    top = max(ki.orbitals, key=lambda orbital: orbital.spread_angstrom2)
    assert tuned.dft.functional == "PBE" and len(tuned.hybrid.scf_accuracy_ry) == 1
    assert tuned.hybrid.short_range_fraction == pytest.approx(top.alpha, abs=5e-4)
    assert tuned.hybrid.long_range_fraction == pytest.approx(1 / ki.dielectric.eps_inf[0, 0], abs=1e-4)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"hybrid": HSE | {"qmesh": [3, 3, 3]}}, "does not divide kmesh"),
        ({"hybrid": HSE | {"ecutfock_ry": 5}}, "between the cutoff"),
        ({"hybrid": {"qmesh": [2, 2, 2]}}, "give functional"),
        ({"hybrid": "b3lyp"}, "hybrid.functional"),
        ({"hybrid": "hse06", "spin_orbit": True, "wannier": {"blocks": []}}, "no hybrid functional for spinors"),
        ({"hybrid": "tuned", "screening": {"coulomb": "none"}}, "needs ε∞"),
        ({"stop_after": "hybrid"}, "no hybrid to stop after"),
    ],
)
def test_a_hybrid_that_cannot_be_is_refused_before_any_work(tmp_path, changes, words):
    with pytest.raises(minikcw.InputError, match=words):
        minikcw.run(silicon(), tmp_path, **changes)
    assert not list(tmp_path.rglob("*.h5"))


def test_an_exported_hybrid_is_read_back(tmp_path):
    wanted = {"functional": "pbe0", "qmesh": [2, 2, 1], "ecutfock_ry": 20}
    minikcw.export_qe(silicon(hybrid=wanted), tmp_path)
    settings = minikcw.load_settings(tmp_path / "hybrid.in")
    assert settings.kmesh == (2, 2, 2)
    assert settings.hybrid.model_dump(mode="json", include=set(wanted)) == wanted


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pw.x"), reason="needs pw.x")
def test_pw_gives_our_energy_for_an_exported_hybrid(tmp_path):
    given = aluminium_phosphide(dft={"functional": "pbe", "ecutwfc_ry": 20}, hybrid={"functional": "pbe0"})
    minikcw.export_qe(given, tmp_path)
    text = subprocess.run(["pw.x", "-in", "hybrid.in"], cwd=tmp_path, capture_output=True, text=True).stdout
    theirs = float(re.findall(r"!! +total energy += +(\S+)", text)[-1])
    assert hybrid_of(tmp_path / "hybrid.in", None).total_energy_ry == pytest.approx(theirs, abs=2e-4)


def test_an_automatic_mesh_holds_a_given_qmesh():
    settings = minikcw.load_settings(ase.build.bulk("Si"), quality="quick", hybrid=HSE | {"qmesh": [2, 2, 2]})
    assert minikcw.make_plan(settings).mesh.shape == (4, 4, 4)


@pytest.mark.skipif(not MPIRUN, reason="needs the extra [dev], which brings an MPI")
@pytest.mark.slow
def test_mpi_ranks_give_the_serial_result(tmp_path):
    (path := tmp_path / "si.toml").write_text(to_toml(silicon(hybrid=HSE)))
    done = subprocess.run([MPIRUN, "-n", "2", *COMMAND, path, "--out", tmp_path], capture_output=True, timeout=300)
    assert done.returncode == 0, done.stderr
    verdict = minikcw.compare(tmp_path / "results.json", minikcw.run(path))
    assert verdict.agrees and "hybrid.gap_on_mesh_ev" in {row.quantity for row in verdict.rows}
