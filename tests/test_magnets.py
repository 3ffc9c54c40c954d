"""Collinear magnets and open shells."""

import tomllib
from dataclasses import replace

import ase
import ase.build
import numpy as np
import pytest
from systems import FCC, ROOT, alphas, silicon

import minikcw
from minikcw.commands.init import commented_input
from minikcw.dft.functionals import FUNCTIONALS
from minikcw.io.settings import merged
from minikcw.units import HARTREE_EV, RYDBERG_EV

pytestmark = pytest.mark.filterwarnings("ignore::minikcw.DoubtfulResult")
PLAIN = {"bands": {"smooth": False, "kpoints": [[0.1, 0.2, 0.3], [0.2, -0.1, 0.3]]}, "output": {"report": False}}
BLOCKS = [
    {"bands": [1, 1], "projections": ["N:s"], "spin": "down"},
    {"bands": [1, 4], "projections": ["N:s;p"], "spin": "up", "localize": False},
    {"bands": [2, 4], "projections": ["N:p"], "spin": "down", "localize": False},
]


def nitrogen(moment=3, **changes):
    """A ferromagnet of atoms. The input does not keep the blocks of each spin together."""
    other = {"up": "down", "down": "up"}
    base = {
        "kmesh": [2, 1, 1],
        "structure": {
            "cell_angstrom": (4.4 * FCC).tolist(),
            "symbols": ["N"],
            "fractional": [[0, 0, 0]],
            "magnetic_moments": [moment],
        },
        "dft": {"ecutwfc_ry": 20, "scf_kmesh": [2, 1, 1]},
        "wannier": {"blocks": [block | {"spin": other[block["spin"]]} if moment < 0 else block for block in BLOCKS]},
        "screening": {"eps_inf": 1.5},
    }
    return merged(base | PLAIN, changes)


def hydrogen(**changes):
    """An antiferromagnet of two dimers, in which only a quarter turn takes one spin to the other."""
    structure = {
        "cell_angstrom": np.diag([3.8, 3.8, 3.5]).tolist(),
        "symbols": ["H", "H", "He", "He", "He", "He"],
        "fractional": [[0, 0, 0], [0.5, 0.5, 0.5], [0.3, 0.3, 0], [0.7, 0.7, 0], [0.8, 0.2, 0.5], [0.2, 0.8, 0.5]],
        "magnetic_moments": [1, -1, 0, 0, 0, 0],
        "primitive": False,
    }
    blocks = [{"bands": [1, 4], "projections": ["He:s"]}, {"bands": [5, 5]}, {"bands": [6, 6]}]
    base = {"kmesh": [2, 2, 2], "structure": structure, "dft": {"ecutwfc_ry": 12, "scf_kmesh": [2, 2, 2]}}
    return merged(base | PLAIN | {"wannier": {"blocks": blocks}}, changes)


def in_box(atoms, side=5.0):
    atoms.set_cell([side] * 3)
    atoms.center()
    return atoms


@pytest.fixture(scope="module")
def ferromagnet():
    return minikcw.run(nitrogen())


@pytest.mark.parametrize("functional", ["lda", "lda-pz", "pbe"])
def test_the_polarised_energy_and_kernel(tiny, functional):
    xc, density = replace(tiny.stages.model.xc, functional=FUNCTIONALS[functional]), tiny.stages.ground_state.density
    basis, rng = xc.basis, np.random.default_rng(0)
    change = np.array([1e-5 * basis.from_real(f) * np.exp(-basis.squares / 4) for f in rng.normal(size=(2, *xc.grid))])
    spins = np.array([0.8 * density + 30 * change[0], 0.2 * density])

    def fields(coefficients):
        n = basis.to_real(coefficients, xc.grid, float)
        return n, sum(basis.to_real(1j * k * coefficients, xc.grid, float) ** 2 for k in basis.vectors.T)

    (up, down), both = (fields(2 * own + xc.core) for own in spins), fields(spins.sum(axis=0) + xc.core)
    readable = (xc.functional.exchange(*up) + xc.functional.exchange(*down)) / 2
    readable += xc.functional.correlation(*both, (up[0] - down[0]) / (2 * both[0]))
    assert xc.evaluate_polarised(*spins)[0] == pytest.approx(xc.volume * readable.mean(), rel=1e-12)
    slope = (xc.evaluate_polarised(*(spins + change))[1] - xc.evaluate_polarised(*(spins - change))[1]) / 2
    assert np.abs(xc.polarised_kernel(*spins).on_components(basis, change) - slope).max() < 1e-5 * np.abs(slope).max()


@pytest.mark.parametrize("functional", ["lda", "pbe"])
def test_a_closed_shell_run_as_a_magnet(functional):
    settings = silicon(dft={"functional": functional}, screening={"eps_inf": None})
    closed, magnet = (minikcw.run(settings, total_magnetization=total) for total in (None, 0))
    assert alphas(magnet) == pytest.approx(np.tile(alphas(closed), 2), abs=2e-5)
    assert magnet.dft.total_energy_ry == pytest.approx(closed.dft.total_energy_ry, abs=1e-7)
    assert magnet.dielectric.eps_inf == pytest.approx(closed.dielectric.eps_inf, rel=1e-3, abs=1e-6)
    assert magnet.spins["down"].ki.eigenvalues_ev == pytest.approx(closed.ki.eigenvalues_ev, abs=1e-3)
    assert magnet.ki.gap_ev == pytest.approx(closed.ki.gap_ev, abs=1e-3)
    assert closed.spins is None


def test_a_whole_electron_of_a_closed_shell_run_as_a_magnet():
    closed, magnet = (minikcw.run(silicon(), order="full", total_magnetization=total) for total in (None, 0))
    assert magnet.spins["up"].ki.eigenvalues_ev == pytest.approx(closed.ki.eigenvalues_ev, abs=2e-3)


def test_results_follow_the_blocks_and_hold_both_spins(ferromagnet):
    assert [(o.spin, o.block) for o in ferromagnet.orbitals] == [("down", 1), *[("up", 2)] * 4, *[("down", 3)] * 3]
    assert ferromagnet.dft.magnetic_moments == pytest.approx([3])
    up, down = (ferromagnet.spins[name].ki for name in ("up", "down"))
    assert ferromagnet.ki.gap_ev == pytest.approx(down.vbm_ev + down.gap_ev - up.vbm_ev)
    assert np.trapezoid(ferromagnet.dos.ki_per_ev, ferromagnet.dos.energies_ev) == pytest.approx(8, rel=1e-3)
    given = minikcw.run(nitrogen(screening={"alphas": alphas(ferromagnet).tolist()}))
    assert given.ki.eigenvalues_ev == pytest.approx(ferromagnet.ki.eigenvalues_ev, abs=1e-3)


def test_flipping_all_spins_swaps_the_channels(ferromagnet):
    flipped = minikcw.run(nitrogen(-3))
    assert alphas(flipped) == pytest.approx(alphas(ferromagnet), abs=2e-5)
    assert flipped.dft.magnetic_moments == pytest.approx([-3])
    for one, other in (("up", "down"), ("down", "up")):
        assert flipped.spins[one].ki.eigenvalues_ev == pytest.approx(
            ferromagnet.spins[other].ki.eigenvalues_ev, abs=1e-3
        )


@pytest.mark.parametrize(("orbital", "delta"), [(3, 0.01), (1, 0.01), (6, 1)])
def test_alpha_of_a_magnet_against_finite_differences(orbital, delta):
    """At this cutoff the core density no longer rings below zero."""
    settings = nitrogen(dft={"scf_stars": False, "ecutwfc_ry": 45}, shortcuts={"symmetry": False})
    check = minikcw.finite_difference(settings, orbital, delta)
    assert check.linear_response.alpha == pytest.approx(check.finite_difference.alpha, abs=1e-3 if delta == 1 else 1e-4)


def test_the_mapped_channel_of_an_antiferromagnet_equals_a_solved_one(tmp_path):
    mapped = minikcw.run(hydrogen(output={"report": True, "wannier90": True}), tmp_path)
    solved = minikcw.run(hydrogen(shortcuts={"symmetry": False}))
    assert len(mapped.screening.iterations) < len(solved.screening.iterations) / 2
    assert (
        mapped.dft.magnetic_moments[0] == pytest.approx(-mapped.dft.magnetic_moments[1], abs=2e-3)
        and mapped.dft.magnetic_moments[0] > 0.5
    )
    assert mapped.dielectric.eps_inf == pytest.approx(solved.dielectric.eps_inf, abs=1e-3)
    up, down = (mapped.spins[name].bands.ki_ev for name in ("up", "down"))
    assert np.abs(up - down).max() > 0.02
    assert down == pytest.approx(solved.spins["down"].bands.ki_ev, abs=3e-3)
    assert "spin down" in str(mapped) and (tmp_path / "wannier90" / "down" / "ki_hr.dat").exists()
    assert "ki_down_per_ev" in (tmp_path / "dos.dat").read_text()

    again = minikcw.run(hydrogen(bands={"smooth": True}), tmp_path)
    assert "hamiltonian" in again.reused
    turned = again.stages.interpolator.energies(np.array([0.2, -0.1, 0.3]))[1] * HARTREE_EV
    assert again.spins["down"].bands.ki_ev[0] == pytest.approx(turned, abs=3e-3)
    assert minikcw.compare(again, minikcw.Result.load(tmp_path)).agrees


def test_automatic_blocks_of_a_magnet_are_written_out_and_repeat(tmp_path):
    settings = nitrogen(kmesh=[2, 2, 2], wannier={"blocks": []}, dft={"scf_kmesh": [2, 2, 2], "num_bands": 12})
    written = tomllib.loads(commented_input(settings, tmp_path))
    assert {block["spin"] for block in written["wannier"]["blocks"]} == {"up", "down"}
    automatic, given = (minikcw.run(own, tmp_path, stop_after="wannier") for own in (settings, written))
    assert minikcw.compare(automatic, given).agrees


def test_one_electron_feels_nothing_of_itself():
    """With a whole electron, the level of hydrogen is its total energy."""
    result = minikcw.run(in_box(ase.Atoms("H")), ecutwfc_ry=15, order="full")
    assert result.input["dft"]["total_magnetization"] == 1 and list(result.spins) == ["up"]
    assert result.ki.vbm_ev == pytest.approx(result.dft.total_energy_ry * RYDBERG_EV, abs=0.02)


def test_an_open_shell_may_split_a_degenerate_level():
    result = minikcw.run(in_box(ase.Atoms("O", magmoms=[2]), 4.5), ecutwfc_ry=20, functional="pbe", stop_after="nscf")
    assert result.spins["down"].dft.gap_on_mesh_ev > 0.3


def test_a_state_above_the_ground_state_warns():
    triplet = minikcw.run(in_box(ase.build.molecule("LiH")), ecutwfc_ry=12, total_magnetization=2, stop_after="nscf")
    assert any("not the ground state" in warning for warning in triplet.warnings)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"structure": {"magnetic_moments": [1]}}, "1 values for 2 atoms"),
        ({"structure": {"magnetic_moments": [[0, 0, 1], [1, 0, 0]]}}, "non-collinear"),
        ({"structure": {"magnetic_moments": [9, 0]}}, "exceeds"),
        ({"structure": {"charge": 1}}, "only a molecule"),
        ({"dft": {"total_magnetization": 1}}, "Give an even"),
        (
            {"dft": {"total_magnetization": 2}},
            "above band 5 of spin up",
        ),
        ({"dft": {"num_bands": [14, 14]}}, "Only a magnet"),
        ({"dft": {"total_magnetization": 0}, "screening": {"spin_channel": False}}, "Remove screening.spin_channel"),
    ],
)
def test_a_state_that_cannot_be_is_refused(changes, message):
    with pytest.raises(minikcw.InputError, match=message):
        minikcw.make_plan(minikcw.load_settings(silicon(**changes)))


def test_the_cell_is_reduced_without_losing_the_order():
    atoms = ase.build.bulk("NiO", "rocksalt", a=4.17, cubic=True).repeat(2)
    planes = np.rint(atoms.positions.sum(axis=1) / 4.17)
    noise = np.random.default_rng(0).uniform(-0.02, 0.02, len(atoms))
    atoms.set_initial_magnetic_moments((atoms.numbers == 28) * 1.7 * (-1) ** planes + noise)
    plan = minikcw.make_plan(minikcw.load_settings(atoms))
    assert plan.understood.startswith("Ni2O2, R-3m (166)") and plan.spin_flip
    assert sorted(plan.model.structure.moments) == pytest.approx([-1.7, 0, 0, 1.7], abs=0.02)
    atoms.set_initial_magnetic_moments(2.0 * (atoms.numbers == 28))
    ferromagnet = minikcw.make_plan(minikcw.load_settings(atoms, total_magnetization=64))
    assert (ferromagnet.model.structure.symbols, ferromagnet.model.spin.magnetisation) == (("Ni", "O"), 2)


@pytest.mark.parametrize(
    ("name", "charge", "total", "moments"),
    [
        ("ch2_magmom.xyz", 0, 2, [2, 0, 0]),
        ("w_charge.xyz", 2, 2, []),
        ("sulfate.mol", -2, 0, []),
        ("nio.mcif", 0, 0, [-1.8, 0, 0, 1.8]),
    ],
)
def test_files_give_their_charge_and_spin(name, charge, total, moments):
    model = minikcw.make_plan(minikcw.load_settings(ROOT / "tests" / "structures" / name)).model
    assert (model.charge, model.spin.magnetisation, sorted(model.structure.moments)) == (charge, total, sorted(moments))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1 x,y,z,+1\nloop_", "1 x,y,z,+1\n2 -x,-y,z,-1\nloop_", "contradicts the magnetic operations"),
        ("Ni1 0 0 1.8", "Ni1 0 0 1.8\nO1 0.5 0 0", "non-collinear"),
        ("Ni1 0 0 1.8", "Ni7 0 0 1.8", "no such atom"),
        ("1/2,z,-1", "1/2,z", "no magnetic operation"),
    ],
)
def test_a_magnetic_cif_that_cannot_be_used(tmp_path, old, new, message):
    (tmp_path / "a.mcif").write_text((ROOT / "tests" / "structures" / "nio.mcif").read_text().replace(old, new, 1))
    with pytest.raises(minikcw.InputError, match=message):
        minikcw.load_settings(tmp_path / "a.mcif")


@pytest.mark.slow
@pytest.mark.parametrize("functional", ["lda", "pbe"])
def test_nickel_oxide_converges_to_an_insulator(functional):
    result = minikcw.run("example:nio.toml", functional=functional, stop_after="nscf")
    assert result.dft.gap_on_mesh_ev > 0.2
    assert result.dft.magnetic_moments.max() == pytest.approx(1.3, abs=0.2)
