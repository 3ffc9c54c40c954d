"""The compiled loops of the Sternheimer solver. Bands in real space have the shape (points, LANES)."""

import numpy as np

from minikcw.planewaves.loops import LANES, compiled
from minikcw.units import Array

_POINTS = 128


@compiled
def add_transition_density(density: Array, occupied: Array, response: Array, weight: float) -> None:
    """δρ(r) += weight · Σ_v u*_v(r) x_v(r)."""
    u, x, scale = occupied.reshape(-1), response.reshape(-1), density.real.dtype.type(weight)
    products = np.empty(_POINTS * LANES, density.dtype)  # two simple loops vectorise; one nested loop does not
    for start in range(0, len(density), _POINTS):
        points = min(_POINTS, len(density) - start)
        u_here, x_here, density_here = u[LANES * start :], x[LANES * start :], density[start:]
        for i in range(LANES * points):
            products[i] = np.conj(u_here[i]) * x_here[i]
        for r in range(points):
            total = products[LANES * r]
            for lane in range(1, LANES):
                total += products[LANES * r + lane]
            density_here[r] += scale * total


@compiled
def perturb(result: Array, occupied: Array, potential: Array, weight: float) -> None:
    """result_v(r) = weight · V(r) u_v(r)."""
    u, out, scale = occupied.reshape(-1), result.reshape(-1), potential.real.dtype.type(weight)
    for r in range(len(potential)):
        v = scale * potential[r]
        for lane in range(LANES):
            out[LANES * r + lane] = v * u[LANES * r + lane]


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
def kinetic_term(result: Array, x: Array, kinetic: Array, energies: Array) -> None:
    """result = (T − ε_v) x_v, on arrays seen as real numbers, with `energies` repeated to match."""
    for g in range(len(kinetic)):
        for part in range(x.shape[1]):
            result[g, part] = (kinetic[g] - energies[part]) * x[g, part]


@compiled
def precondition(result: Array, residual: Array, known: Array, kinetic: Array, shifts: Array, exact: Array) -> None:
    """result = [Q (T + shift_v)⁻¹ Q + Σ_c |c⟩ exact[c, v] ⟨c|] residual_v, where Q projects out the known bands c.

    `result` holds complex conjugates half-way, because BLAS is reached here only for products without them.
    """
    waves, count = residual.shape
    for g in range(waves):
        for v in range(count):
            result[g, v] = np.conj(residual[g, v])
    amounts = np.dot(known.T, result)
    for c in range(len(amounts)):
        for v in range(count):
            amounts[c, v] = np.conj(amounts[c, v])
    work = np.dot(known, amounts)
    for g in range(waves):
        for v in range(count):
            difference, damping = residual[g, v] - work[g, v], np.reciprocal(kinetic[g] + shifts[v])
            result[g, v] = complex(damping * difference.real, -damping * difference.imag)
    leaked = np.dot(known.T, result)
    for c in range(len(amounts)):
        for v in range(count):
            amounts[c, v] = exact[c, v] * amounts[c, v] - np.conj(leaked[c, v])
    np.dot(known, amounts, work)
    for g in range(waves):
        for v in range(count):
            result[g, v] = np.conj(result[g, v]) + work[g, v]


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
