from types import SimpleNamespace

import numpy as np
import pytest
from systems import BONDS, CONDUCTION, REFERENCE, VALENCE, silicon, wurtzite_alp

import minikcw
from minikcw.qe.save import read_u_matrices
from minikcw.units import BOHR_ANGSTROM, HARTREE_EV
from minikcw.wannier.descent import descend, rotation
from minikcw.wannier.disentangle import nearest_unitary
from minikcw.wannier.localise import kicked, localise, periodic_spread, spread
from minikcw.wannier.overlaps import choose_stencil, compute_overlaps, dagger
from minikcw.wannier.projections import MEMBERS, parse_projections
from minikcw.wannier.smooth import surrounding_points
from minikcw.wannier.symmetry import band_representation, keeping_span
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


@pytest.fixture(scope="module", params=[(3, 3, 3), (4, 4, 4), (2, 3, 4)], ids=str)
def valence(tiny, request):
    """Silicon's valence bands on a mesh: their overlaps, and the gauge and the spread of the bonds."""
    model = tiny.stages.model
    bands = minikcw.bands_on_mesh(tiny.stages.kohn_sham, minikcw.KMesh(request.param), 4)
    start = nearest_unitary(project(model, bands, parse_projections(BONDS, model.structure, model.pseudos)))
    overlaps = compute_overlaps(bands)
    return overlaps, *localise(overlaps, start, tiny.stages.orbitals.centres[:4], 500)[:2]


@pytest.mark.parametrize("seed", range(12))
def test_localisation_recovers_from_a_random_gauge(valence, seed):
    overlaps, gauge, bonds = valence
    start = nearest_unitary(np.random.default_rng(seed).normal(size=(len(gauge), 4, 8)).view(complex))
    spreads = localise(overlaps, start, bonds.centres, 500)[1].spreads
    assert np.sort(spreads) == pytest.approx(np.sort(bonds.spreads), abs=1e-4)


@pytest.mark.parametrize("seed", range(4))
def test_localisation_recovers_from_a_random_real_gauge(valence, seed):
    overlaps, gauge, bonds = valence
    spreads = localise(overlaps, kicked(gauge, overlaps.stencil, 3.0, 100 + seed), bonds.centres, 500)[1].spreads
    assert np.sort(spreads) == pytest.approx(np.sort(bonds.spreads), abs=1e-4)


def test_periodic_spread_gradient_against_finite_differences(valence):
    overlaps, gauge, _ = valence
    away, step = ((m - dagger(m)) for m in np.random.default_rng(3).normal(size=(2, len(gauge), 4, 8)).view(complex))
    gauge = gauge @ rotation(0.2 * away)
    ahead, behind = (periodic_spread(overlaps.in_gauge(gauge @ rotation(h * step))).total for h in (1e-6, -1e-6))
    slope = np.vdot(periodic_spread(overlaps.in_gauge(gauge)).gradient, step).real / len(gauge)
    assert slope == pytest.approx((ahead - behind) / 2e-6, rel=1e-5)


def test_a_cost_that_has_stopped_changing_is_converged():
    """This gradient never vanishes, and the cost falls by a part in 10¹⁰ at each step."""
    gradient = np.full((1, 1, 1), 1e-4j)

    def creeping(_, last):
        return SimpleNamespace(total=last.total - 1e-10, gradient=gradient)

    start = SimpleNamespace(total=1.0, gradient=gradient)
    end = descend(creeping, np.ones((1, 1, 1), complex), start, 1.0, 5000, 1e-5)
    assert end.converged
    assert len(end.history) < 200
    assert not descend(creeping, np.ones((1, 1, 1), complex), start, 1.0, 20, 1e-5).converged


def test_blocks_need_no_trial_functions():
    empty = {"bands": [5, 14], "frozen_max_ev": 3.0, "window_max_ev": 14.0}
    antibonding = [
        f"{bond[:-2]}:pz:z={z}" for bond, z in zip(BONDS, ("1,1,1", "1,-1,-1", "-1,1,-1", "-1,-1,1"), strict=True)
    ]
    free, guided = (
        minikcw.run(silicon(kmesh=[3, 3, 3], wannier={"blocks": blocks}), stop_after="wannier")
        for blocks in (
            [{"bands": [1, 4]}, empty | {"num_orbitals": 4}],
            [VALENCE, empty | {"projections": antibonding}],
        )
    )
    assert free.stages.orbitals.spreads == pytest.approx(guided.stages.orbitals.spreads, abs=1e-3)
    assert max(orbital.imaginary_fraction for orbital in free.orbitals) < 1e-5


@pytest.mark.parametrize("system", [silicon, wurtzite_alp])
@pytest.mark.parametrize("use_symmetry", [True, False])
def test_the_group_average_is_a_projector_that_keeps_the_hamiltonian(system, use_symmetry):
    stages = minikcw.run(system(shortcuts={"symmetry": use_symmetry}), stop_after="nscf").stages
    valence = np.arange(stages.model.num_occupied)
    symmetry = band_representation(stages.bands, stages.model.space_group).of_bands(valence)
    hamiltonian = stages.bands.energies[:, valence, None] * np.eye(len(valence))
    assert symmetry.average(hamiltonian) == pytest.approx(hamiltonian, abs=1e-5)
    noise = np.random.default_rng(0).normal(size=(len(hamiltonian), len(valence), 2 * len(valence))).view(complex)
    mean = symmetry.average(noise + dagger(noise))
    assert symmetry.average(mean) == pytest.approx(mean, abs=1e-3)
    # Any operator with the crystal's symmetry has the Hamiltonian's degeneracies.
    for levels, matrix in zip(stages.bands.energies[:, valence], mean, strict=True):
        assert np.sum(np.diff(np.linalg.eigvalsh(matrix)) < 1e-3) == np.sum(np.diff(levels) < 1e-6)


@pytest.mark.parametrize(("bonds", "order"), [(4, 48), (1, 12), (2, 8)])
def test_the_operations_that_keep_the_span_of_some_bonds(tiny, bonds, order):
    stages = tiny.stages
    assert len(keeping_span(stages.bands, stages.model.space_group, stages.orbitals.gauge[:, :, :bonds])) == order


def test_symmetrising_mends_degeneracies_and_leaves_symmetric_orbitals_alone(tiny):
    skew = {"bands": [1, 4], "projections": ["f=0,0,0:s;p:z=1,2,3"], "localize": False}
    broken, mended = (
        minikcw.run(
            silicon(wannier={"blocks": [skew]}, ki={"symmetrize": on}, screening={"alphas": [0.3, 0.1, 0.2, 0.4]})
        )
        for on in (False, True)
    )
    assert mended.ki.degeneracy_splitting_ev < 1e-4 < 0.1 < broken.ki.degeneracy_splitting_ev
    assert mended.ki.eigenvalues_ev.sum() == pytest.approx(broken.ki.eigenvalues_ev.sum(), abs=1e-3)
    same = minikcw.run(silicon(ki={"symmetrize": True}), stop_after="hamiltonian")
    assert same.ki.eigenvalues_ev[:, :4] == pytest.approx(tiny.ki.eigenvalues_ev[:, :4], abs=1e-4)


def test_a_band_edge_at_a_special_point_is_found_on_it():
    """K lies on none of the meshes that the search refines."""
    sheet = {
        "cell_angstrom": [[2.5, 0, 0], [-1.25, 1.25 * 3**0.5, 0], [0, 0, 4.5]],
        "symbols": ["B", "N"],
        "fractional": [[1 / 3, 2 / 3, 0], [2 / 3, 1 / 3, 0]],
    }
    blocks = [{"bands": [1, 4]}]
    settings = silicon(kmesh=[4, 4, 1], structure=sheet, dft={"ecutwfc_ry": 30, "scf_kmesh": [3, 3, 1]})
    changes = {"wannier": {"blocks": blocks}, "screening": {"alphas": [0.3] * 4}, "bands": {"smooth": True}}
    result = minikcw.run(settings, **changes)
    assert np.abs(result.dft.vbm_kpoint[:2] * 3 - np.rint(result.dft.vbm_kpoint[:2] * 3)).max() < 1e-8
    assert np.abs(result.dft.vbm_kpoint[:2]).min() > 0.3
