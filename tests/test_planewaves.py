import os
import subprocess
import sys

import numba
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from systems import FCC

from minikcw.crystal.lattice import nearest_image_distance, points_within, reciprocal_cell
from minikcw.crystal.structure import Structure
from minikcw.planewaves import elementary, transforms
from minikcw.planewaves.algebra import combine, projections
from minikcw.planewaves.bandgrid import BandGrid, in_real_space
from minikcw.planewaves.basis import PlaneWaves
from minikcw.planewaves.coulomb import coulomb_kernel, ewald_energy, madelung_potential, martyna_tuckerman
from minikcw.planewaves.derivative import divergence, gradient
from minikcw.planewaves.radial import BesselTable, real_harmonics, simpson_weights


@pytest.mark.parametrize(
    ("site", "distance", "constant"), [(0.5, 0.5, 1.747564594633), (0.25, 3**0.5 / 4, 1.638055053388)]
)
def test_ewald_energy_gives_the_madelung_constants_of_rock_salt_and_zincblende(site, distance, constant):
    structure = Structure(7 * FCC, ("A", "B"), np.array([[0, 0, 0], [site] * 3]))
    assert ewald_energy(structure, np.array([1.0, -1.0])) == pytest.approx(-constant / (7 * distance), rel=1e-10)


def test_gygi_baldereschi_term_of_the_simple_cubic_lattice():
    assert madelung_potential(9 * np.eye(3), 4 * np.eye(3)) == pytest.approx(2.837297479 / (9 * 4), rel=1e-9)


def test_gygi_baldereschi_term_with_a_full_tensor_is_ewalds_sum_in_scaled_coordinates():
    epsilon = np.array([[5.0, 1.0, 0.5], [1.0, 8.0, -2.0], [0.5, -2.0, 3.0]])
    values, axes = np.linalg.eigh(epsilon)
    scaled = Structure(11 * FCC @ axes / np.sqrt(values), ("A",), np.zeros((1, 3)))
    expected = -2 * ewald_energy(scaled, np.ones(1)) / np.sqrt(values.prod())
    assert madelung_potential(11 * FCC, epsilon) == pytest.approx(expected, rel=1e-9)


def test_martyna_tuckerman_gives_the_energy_of_an_isolated_gaussian():
    cell, width = 16 * np.eye(3), 0.8
    basis = PlaneWaves.within(reciprocal_cell(cell), np.zeros(3), 9.0)
    kernel = coulomb_kernel(basis.squares) + martyna_tuckerman(cell, basis, (48, 48, 48), 81.0)
    energy = np.sum(kernel * np.exp(-basis.squares * width**2)) / (2 * 16**3)
    assert energy == pytest.approx(1 / (2 * np.sqrt(np.pi) * width), rel=1e-4)


@pytest.mark.parametrize("shape", [(20, 25, 32), (27, 20, 21), (9, 10, 12)])
def test_pruned_sums_do_what_ffts_of_the_whole_grid_do(shape):
    rng, reciprocal = np.random.default_rng(1), reciprocal_cell(10 * FCC)
    waves = PlaneWaves.within(reciprocal, np.array([0.5, -0.25, 0.1]), 3.5)
    bands, others = rng.normal(size=(2, len(waves), 16)).view(complex)
    potential, phases = rng.normal(size=shape), np.exp(1j * rng.normal(size=shape))
    psi, u = waves.sampled(bands, shape), waves.sampled(others, shape)
    placement = BandGrid(shape).place(waves, np.complex128)

    stored = in_real_space(others, placement)
    assert np.moveaxis(stored, -1, 1).reshape(u.shape) == pytest.approx(u, abs=1e-11)
    result, density = np.zeros_like(bands), np.zeros(shape, complex)
    transforms.add_products(result, bands, placement, potential / potential.size, stored, density, 0.5)
    assert pytest.approx(np.array([waves.from_real(potential * band) for band in psi]), abs=1e-11) == result.T
    assert density == pytest.approx(0.5 * np.sum(u.conj() * psi, axis=0), abs=1e-9)

    result[:] = 0
    transforms.add_perturbed(result, stored, placement, phases / phases.size, 2.0)
    assert pytest.approx(np.array([waves.from_real(2 * phases * band) for band in u]), abs=1e-11) == result.T

    energy, again = np.zeros(1), np.zeros((1, *shape), complex)
    transforms.add_expectations(energy, again, bands[None], placement, potential, others, placement, 0.5)
    assert energy[0] == pytest.approx(np.sum(potential * np.abs(psi) ** 2), rel=1e-10)
    assert again[0] == pytest.approx(density, abs=1e-9)

    single, rough = BandGrid(shape).place(waves, np.complex64), np.zeros(shape, np.complex64)  # more lines at once
    bands, result = bands.astype(np.complex64), np.zeros(bands.shape, np.complex64)
    stored, scaled = in_real_space(others.astype(np.complex64), single), np.float32(potential / potential.size)
    transforms.add_products(result, bands, single, scaled, stored, rough, 0.5)
    assert pytest.approx(np.array([waves.from_real(potential * band) for band in psi]), abs=1e-4) == result.T
    assert rough == pytest.approx(density, abs=1e-5 * np.abs(density).max())


@pytest.mark.slow
def test_a_processor_with_narrow_registers_gets_the_same(tmp_path):
    environment = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    script = "from minikcw.planewaves.lanes import HAS_WIDE_REGISTERS; assert not HAS_WIDE_REGISTERS"
    tests = ["-m", "pytest", __file__, "-n", "0", "-k", "pruned_sums or blocked_products"]
    for arguments in (["-c", script], tests):
        assert subprocess.run([sys.executable, *arguments], env=environment).returncode == 0


@pytest.mark.parametrize("shape", [(16, 15, 18), (15, 16, 17), (7, 8, 6)])
def test_real_transforms_give_the_real_part_of_complex_ones(shape):
    rng, waves = np.random.default_rng(3), PlaneWaves.within(reciprocal_cell(10 * FCC), np.zeros(3), 3.5)
    coefficients, field = rng.normal(size=2 * len(waves)).view(complex), rng.normal(size=shape)
    assert waves.to_real(coefficients, shape, float) == pytest.approx(
        waves.to_real(coefficients, shape).real, abs=1e-10
    )
    assert waves.from_real(field) == pytest.approx(np.fft.fftn(field)[tuple((waves.miller % shape).T)] / field.size)


@pytest.mark.parametrize(("rows", "columns"), [(7, 3), (700, 5), (700, 28), (2100, 100)])
def test_blocked_products_of_bands_are_matrix_products(rows, columns):
    rng = np.random.default_rng(2)
    left, right = rng.normal(size=(2, rows, 2 * columns)).view(complex)
    amounts = projections(left, right)
    assert amounts == pytest.approx(left.conj().T @ right, abs=1e-9)
    assert projections(np.complex64(left), np.complex64(right)) == pytest.approx(amounts, abs=1e-2)
    expected = right + left @ amounts
    combine(right, right, left, amounts)
    assert np.abs(right - expected).max() < 1e-8


@pytest.mark.parametrize("count", [101, 102])
def test_simpson_rule_on_odd_and_even_logarithmic_meshes(count):
    r = 0.1 * np.exp(0.03 * np.arange(count))
    assert simpson_weights(0.03 * r) @ r**2 == pytest.approx((r[-1] ** 3 - r[0] ** 3) / 3, rel=3e-6)


@pytest.mark.parametrize("l", range(4))
def test_bessel_transform_of_a_gaussian(l):
    r, q = 0.01 * np.arange(801), np.array([0.0, 0.013, 1.234, 4.9])
    table = BesselTable.of(r, np.full(801, 0.01), (r ** (l + 2) * np.exp(-r * r))[None], [l], 5.0)
    assert table(q)[:, 0] == pytest.approx(np.pi**1.5 * (q / 2) ** l * np.exp(-q * q / 4), abs=1e-7)


def test_real_harmonics_are_orthonormal():
    cosines, weights = np.polynomial.legendre.leggauss(6)
    z, phi = (a.ravel() for a in np.meshgrid(cosines, np.arange(12) * np.pi / 6, indexing="ij"))
    vectors = np.column_stack([np.sqrt(1 - z * z) * np.cos(phi), np.sqrt(1 - z * z) * np.sin(phi), z])
    y = np.hstack([real_harmonics(l, vectors) for l in range(4)])
    assert (y.T * np.repeat(weights, 12) * np.pi / 6) @ y == pytest.approx(np.eye(16), abs=1e-12)


@given(st.integers(0, 10**6))
def test_nearest_images_in_skewed_cells(seed):
    rng = np.random.default_rng(seed)
    cell = (np.eye(3) + np.triu(rng.integers(-3, 4, (3, 3)), 1)) @ (np.eye(3) + 0.2 * rng.uniform(-1, 1, (3, 3)))
    vector = rng.uniform(-3, 3, 3)
    expected = np.linalg.norm(points_within(cell, 8.0) @ cell + vector, axis=1).min()
    assert nearest_image_distance(cell, vector[None])[0] == pytest.approx(expected)


def test_the_elementary_functions_have_double_precision():
    @numba.njit
    def values(x):
        return [(elementary.exp(np.log(v)), elementary.log(v), elementary.cube_root(v)) for v in x]

    x = np.exp(np.random.default_rng(0).uniform(-200, 200, 2000))
    assert np.transpose(values(x)) == pytest.approx(np.array([x, np.log(x), np.cbrt(x)]), rel=1e-13, abs=0)


@pytest.mark.parametrize("k", [[0, 0, 0], [0.25, -0.5, 1 / 3]])
def test_derivatives_by_matrices_are_those_by_fourier_transforms(k):
    reciprocal, grid = reciprocal_cell(7 * FCC + 0.3 * np.eye(3)[::-1]), (12, 15, 16)
    basis = PlaneWaves(reciprocal, np.array(k, float), points_within(reciprocal, 4.0))
    coefficients = np.random.default_rng(0).normal(size=(len(basis), 2)).view(complex)[:, 0]
    slopes = gradient(basis, basis.to_real(coefficients, grid))
    assert slopes == pytest.approx(np.array([basis.to_real(1j * g * coefficients, grid) for g in basis.vectors.T]))
    assert divergence(basis, slopes) == pytest.approx(basis.to_real(-basis.squares * coefficients, grid))
