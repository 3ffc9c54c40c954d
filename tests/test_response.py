import numpy as np
import pytest
from systems import REFERENCE, VALENCE, alphas, aluminium_phosphide, silicon

import minikcw
from minikcw.koopmans.products import SupercellProducts
from minikcw.response.cg import UnstableGroundState, minimise
from minikcw.response.sum_over_states import dyson_energy, independent_response
from minikcw.units import HARTREE_EV


@pytest.mark.parametrize(("functional", "rpa"), [("lda", False), ("lda", True), ("pbe", False)])
def test_sternheimer_equals_the_sum_over_states(functional, rpa):
    """Without inversion, and at a q that differs from −q."""
    settings = aluminium_phosphide(
        kmesh=[3, 1, 2],
        dft={"ecutwfc_ry": 5, "functional": functional},
        wannier={"blocks": [VALENCE]},
        screening={"rpa": rpa, "tolerance": 1e-10},
        shortcuts={"coarse_grid": False, "single_precision": False},
    )
    stages = minikcw.run(settings, stop_after="screening").stages
    mesh, density = stages.plan.mesh, stages.densities.distinct[0]
    task = max((task for task in stages.responses if task.density == 0), key=lambda task: task.q)
    basis = stages.model.density_basis_at(mesh.centred[density.qpoints[task.q]])
    assert abs(basis.k[0]) == pytest.approx(1 / 3)
    chi0 = independent_response(stages.kohn_sham, mesh, basis)
    expected = sum(dyson_energy(chi0, f, basis, density.coefficients[task.q]) for f in stages.kernel.channels)
    assert stages.responses[task].energy == pytest.approx(expected, rel=1e-6)


def test_occupied_orbital_densities_add_up_to_the_valence_density(tiny):
    stages = tiny.stages
    products = SupercellProducts(stages.model, stages.plan.mesh, stages.orbitals.on_mesh(stages.bands))
    total = sum(products.densities(n, [stages.model.density_basis])[0] for n in range(4))
    assert np.abs(2 * total - stages.ground_state.density).max() < 1e-7


def test_negative_curvature_is_reported_as_an_unstable_ground_state():
    def apply(x, result):
        result[...] = np.array([1.0, -2.0]) * x

    with pytest.raises(UnstableGroundState, match="unstable"):
        minimise(apply, lambda x, result: np.copyto(result, x), np.ones(2, complex), 1e-9, 10)


def test_occupied_levels_shift_by_half_the_relaxed_term(tiny):
    shifts = tiny.ki.eigenvalues_ev[:, :4] - tiny.dft.eigenvalues_ev[:, :4]
    assert shifts == pytest.approx(np.full((8, 4), -tiny.orbitals[0].relaxed_ev / 2), abs=1e-6)


def test_on_site_only_keeps_the_mean_of_the_empty_correction(tiny):
    on_site = minikcw.run(silicon(ki={"on_site_only": True}), stop_after="hamiltonian").stages.hamiltonian.correction
    mean = tiny.stages.hamiltonian.correction.mean(axis=0).diagonal()
    assert np.abs(on_site - np.diag(mean)).max() * HARTREE_EV < 1e-4


def test_given_alphas_skip_the_screening(tiny):
    result = minikcw.run(silicon(screening={"alphas": alphas(tiny), "eps_inf": None}))
    assert result.screening is None
    assert result.ki.eigenvalues_ev == pytest.approx(tiny.ki.eigenvalues_ev, abs=1e-9)


@pytest.mark.parametrize("orbital", [1, 5])
def test_finite_differences_in_the_supercell_agree_with_alpha(si222, orbital):
    check = minikcw.finite_difference(REFERENCE / "si-222" / "input.toml", orbital, out=si222[1])
    assert check.finite_difference.alpha == pytest.approx(check.linear_response.alpha, abs=1e-3)
    assert check.finite_difference.unrelaxed_ev == pytest.approx(check.linear_response.unrelaxed_ev, abs=2e-3)


def test_finite_differences_with_pbe_and_another_scf_mesh():
    settings = silicon(
        kmesh=[2, 1, 1], dft={"functional": "pbe", "scf_kmesh": [3, 3, 3]}, wannier={"blocks": [VALENCE]}
    )
    check = minikcw.finite_difference(settings, 1, delta=0.005)
    assert check.finite_difference.alpha == pytest.approx(check.linear_response.alpha, abs=1e-3)
