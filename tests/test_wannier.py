import numpy as np
import pytest
from systems import BONDS, CONDUCTION, REFERENCE, VALENCE, silicon

import minikcw
from minikcw.io.qe.save import read_u_matrices
from minikcw.units import BOHR_ANGSTROM, HARTREE_EV
from minikcw.wannier.disentangle import nearest_unitary
from minikcw.wannier.localise import localise, rotation, spread
from minikcw.wannier.overlaps import choose_stencil, compute_overlaps, dagger
from minikcw.wannier.projections import MEMBERS, parse_projections
from minikcw.wannier.smooth import surrounding_points
from minikcw.wannier.trial import project


@pytest.fixture
def parse(tiny):
    model = tiny.stages.model
    return lambda *lines: parse_projections(lines, model.structure, model.pseudos)


def test_spread_gradient_against_finite_differences(tiny):
    rng, block = np.random.default_rng(2), tiny.stages.orbitals.blocks[0]
    overlaps = compute_overlaps(tiny.stages.bands).of_bands(block.bands)
    away, step = ((m - dagger(m)) for m in rng.normal(size=(2, 8, 4, 8)).view(complex))
    gauge = block.gauge @ rotation(0.05 * away)
    ahead, behind = (spread(overlaps.in_gauge(gauge @ rotation(h * step)), block.centres).total for h in (1e-6, -1e-6))
    slope = np.vdot(spread(overlaps.in_gauge(gauge), block.centres).gradient, step).real / 8
    assert slope == pytest.approx((ahead - behind) / 2e-6, rel=1e-6)


@pytest.mark.parametrize("seed", range(6))
def test_the_stencil_is_complete_for_any_cell(seed):
    rng = np.random.default_rng(seed)
    stencil = choose_stencil(np.eye(3) + 0.3 * rng.uniform(-1, 1, (3, 3)), minikcw.KMesh(tuple(rng.integers(1, 5, 3))))
    assert (stencil.vectors.T * stencil.weights) @ stencil.vectors == pytest.approx(np.eye(3), abs=1e-8)


def test_projections_come_in_wannier90s_order(parse):
    assert [t.label for t in parse("f=0,0,0: d ; S ; px")] == ["s", "px", *MEMBERS[2]]
    assert [t.label for t in parse("SI:l=1,mr=3,1")] == ["pz", "py", "pz", "py"]
    assert [t.label for t in parse("f=0,0,0:fxyz,sp3-2")] == ["sp3-2", "fxyz"]


def test_cartesian_centres_are_in_angstrom_or_bohr(parse):
    x = 5.431 / 4
    assert parse(f"c={x},{x},{x}:s")[0].centre == pytest.approx([0.25] * 3)
    assert parse("bohr", "c=" + ",".join([str(x / BOHR_ANGSTROM)] * 3) + ":s")[0].centre == pytest.approx([0.25] * 3)


@pytest.mark.parametrize("name", ["sp", "sp2", "sp3", "sp3d2"])
def test_hybrids_are_orthonormal(parse, name):
    trials = parse(f"f=0,0,0:{name}")
    gram = [[sum(c * b.angular.get(key, 0) for key, c in a.angular.items()) for b in trials] for a in trials]
    assert gram == pytest.approx(np.eye(len(trials)))


def test_axes_turn_the_trial_orbitals(tiny, parse):
    trials = parse("f=0,0,0:px", "f=0,0,0:pz:z=1,0,0:x=0,1,0", "f=0,0,0:dxy", "f=0,0,0:dx2-y2:x=1,1,0")
    a = project(tiny.stages.model, tiny.stages.bands, trials)
    assert np.abs(a[..., 0::2] - a[..., 1::2]).max() < 1e-12 < np.abs(a).max(axis=(0, 1)).min()


@pytest.mark.parametrize(
    ("line", "cause"),
    [("Ge:s", "no Ge atom"), ("Si:g", "no angular function"), ("Si", "a site and an angular part"),
     ("f=0,0:s", "3 numbers"), ("Si:p:z=1,0,0:x=1,1,0", "perpendicular"), ("Si:s:r=4", "r must be"),
     ("Si:s:pao=4f", "3s, 3p"), ("Si:p:pao=3s", "does not match"), ("Si:s:colour=red", "options")],
)  # fmt: skip
def test_a_bad_projection_names_its_fault(parse, line, cause):
    with pytest.raises(minikcw.InputError, match=cause):
        parse(line)


def test_an_orbital_far_from_the_origin_keeps_its_spread(tiny):
    far = {"bands": [1, 4], "projections": ["f=3,-2,1:sp3"]}
    result = minikcw.run(silicon(wannier={"blocks": [far]}), stop_after="wannier")
    assert result.orbitals[0].spread_angstrom2 == pytest.approx(tiny.orbitals[0].spread_angstrom2, abs=1e-6)


def test_frozen_states_are_reproduced_exactly(tiny):
    h, energies = tiny.stages.hamiltonian, tiny.stages.bands.energies[:, :8]
    frozen = energies < energies[:, 3].max() + CONDUCTION["frozen_max_ev"] / HARTREE_EV
    assert frozen[:, 4:].any()
    assert h.eigenvalues(h.dft)[frozen] == pytest.approx(energies[frozen], abs=1e-12)


def test_interpolation_weights_are_exact_for_linear_functions(tiny):
    k = np.array([0.13, -0.41, 0.29])
    points, weights = surrounding_points(minikcw.KMesh((4, 3, 1)), tiny.stages.model.structure.reciprocal, k)
    assert [weights.sum(), *(weights @ points)] == pytest.approx([1, *k])


def test_smooth_interpolation_meets_the_mesh_and_the_direct_bands():
    near_mesh, between = [0.5, 0.5 - 1e-5, 0.0], [0.1, 0.2, 0.3]
    empty = CONDUCTION | {"frozen_max_ev": 4.8}
    result = minikcw.run(
        silicon(bands={"smooth": True, "kpoints": [near_mesh, between]}, wannier={"blocks": [VALENCE, empty]})
    )
    assert result.bands.ki_ev[0] == pytest.approx(result.ki.eigenvalues_ev[6], abs=5e-3)
    direct = minikcw.solve_bands(result.stages.kohn_sham, np.array(between), 5).energies * HARTREE_EV
    assert result.bands.dft_ev[1, :5] == pytest.approx(direct, abs=1e-3)
    assert result.bands.interpolation_error_ev < 0.02
    # Silicon's conduction minimum lies on no mesh, at about 0.85 of the way from Γ to X.
    assert result.dft.gap_ev < result.dft.gap_on_mesh_ev - 0.05
    assert np.abs(result.dft.cbm_kpoint).max() == pytest.approx(0.425, abs=0.02)
    assert result.dft.direct is False


def test_plain_interpolation_reports_its_error(tiny):
    assert tiny.bands.interpolation_error_ev > 0.1
    assert any("Poor interpolation" in warning for warning in tiny.warnings)


def test_wannier90s_own_u_matrices_are_read_as_isometries():
    _, matrices = read_u_matrices(REFERENCE / "si-222" / "qe" / "wann_emp_u_dis.mat")
    assert matrices.shape == (8, 16, 4)
    assert np.abs(dagger(matrices) @ matrices - np.eye(4)).max() < 1e-8


@pytest.mark.parametrize("seed", range(3))
def test_localisation_recovers_from_a_random_gauge(tiny, parse, seed):
    bands = minikcw.bands_on_mesh(tiny.stages.kohn_sham, minikcw.KMesh((3, 3, 3)), 4)
    overlaps, centres = compute_overlaps(bands), tiny.stages.orbitals.centres[:4]
    start = nearest_unitary(np.random.default_rng(seed).normal(size=(27, 4, 8)).view(complex))
    spreads = localise(overlaps, start, centres, 500)[1].spreads
    bonds = nearest_unitary(project(tiny.stages.model, bands, parse(*BONDS)))
    assert spreads == pytest.approx(localise(overlaps, bonds, centres, 500)[1].spreads, abs=1e-4)
