"""The compiled loops of the Sternheimer solver. Bands in real space have the shape (points, LANES)."""

import numpy as np

from minikcw.planewaves.loops import LANES, compiled
from minikcw.units import Array


@compiled
def add_transition_density(density: Array, occupied: Array, response: Array, weight: float) -> None:
    """δρ(r) += weight · Σ_v u*_v(r) x_v(r). All three arrays are seen as real numbers."""
    u, x, scale = occupied.reshape(-1), response.reshape(-1), density.dtype.type(weight)
    for r in range(len(density) // 2):
        real = imag = density.dtype.type(0)
        for lane in range(LANES):
            i = 2 * (LANES * r + lane)
            real += u[i] * x[i] + u[i + 1] * x[i + 1]
            imag += u[i] * x[i + 1] - u[i + 1] * x[i]
        density[2 * r] += scale * real
        density[2 * r + 1] += scale * imag


@compiled
def perturb(result: Array, occupied: Array, potential: Array, weight: float) -> None:
    """result_v(r) = weight · V(r) u_v(r). All three arrays are seen as real numbers."""
    u, out, scale = occupied.reshape(-1), result.reshape(-1), potential.dtype.type(weight)
    for r in range(len(potential) // 2):
        real, imag = scale * potential[2 * r], scale * potential[2 * r + 1]
        for lane in range(LANES):
            i = 2 * (LANES * r + lane)
            out[i] = real * u[i] - imag * u[i + 1]
            out[i + 1] = real * u[i + 1] + imag * u[i]


@compiled
def potential_energy(bands: Array, potential: Array) -> float:
    """Σ_r V(r) Σ_v |x_v(r)|², summed in double precision. `bands` is seen as real numbers."""
    x, total = bands.reshape(-1), 0.0
    for r in range(len(potential)):
        square = potential.dtype.type(0)
        for part in range(2 * LANES):
            square += x[2 * LANES * r + part] ** 2
        total += potential[r] * square
    return total


@compiled
def add_kinetic(result: Array, x: Array, kinetic: Array, energies: Array) -> None:
    """result += (T − ε_v) x_v, on arrays seen as real numbers, with `energies` repeated to match."""
    for g in range(len(kinetic)):
        for part in range(x.shape[1]):
            result[g, part] += (kinetic[g] - energies[part]) * x[g, part]


@compiled
def damp(result: Array, residual: Array, known: Array, kinetic: Array, shifts: Array) -> None:
    """result = (residual − known)/(T + shift_v), on arrays seen as real numbers."""
    for g in range(len(kinetic)):
        for part in range(residual.shape[1]):
            result[g, part] = (residual[g, part] - known[g, part]) / (kinetic[g] + shifts[part])


@compiled
def dot(a: Array, b: Array) -> float:
    """Of flat real arrays, summed in double precision."""
    total = 0.0
    for i in range(len(a)):
        total += np.float64(a[i] * b[i])
    return total


@compiled
def combine(y: Array, keep: float, x: Array, add: float) -> None:
    """y ← keep·y + add·x, on flat real arrays."""
    keep_, add_ = y.dtype.type(keep), y.dtype.type(add)
    for i in range(len(y)):
        y[i] = keep_ * y[i] + add_ * x[i]
