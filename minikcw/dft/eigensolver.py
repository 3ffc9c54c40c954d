"""The lowest eigenstates of a Hamiltonian, by preconditioned block Davidson iteration."""

import numpy as np

from minikcw.dft.hamiltonian import Hamiltonian, overlap
from minikcw.planewaves.loops import LANES, compiled
from minikcw.units import Array


def orthonormalised(vectors: Array) -> Array:
    """An orthonormal basis of the columns' span. Directions that are lost in rounding are dropped."""
    gram = overlap(vectors, vectors).astype(complex)
    scale = 1 / np.sqrt(np.maximum(gram.diagonal().real, 1e-36))
    weights, rotation = np.linalg.eigh(gram * scale * scale[:, None])
    kept = weights > 300 * np.finfo(vectors.dtype).eps * weights[-1]
    transform = (scale[:, None] * rotation[:, kept] / np.sqrt(weights[kept])).astype(vectors.dtype)
    result = vectors @ transform
    return orthonormalised(result) if weights[kept][0] < 1e-2 else result


@compiled
def _corrections(states: Array, h_states: Array, energies: Array, kinetic: Array) -> tuple[Array, Array]:
    """The residuals (H − ε)ψ, damped where the kinetic energy is above the band's own, and their norms."""
    count = states.shape[1]
    own, norms = np.zeros(count, kinetic.dtype), np.zeros(count, kinetic.dtype)
    for g in range(len(kinetic)):
        for n in range(count):
            own[n] += kinetic[g] * (states[g, n].real ** 2 + states[g, n].imag ** 2)
    for n in range(count):
        own[n] = max(own[n], 0.5) ** 2
    corrections = np.empty(states.shape, states.dtype)
    for g in range(len(kinetic)):
        for n in range(count):
            real = h_states[g, n].real - energies[n] * states[g, n].real
            imag = h_states[g, n].imag - energies[n] * states[g, n].imag
            norms[n] += real * real + imag * imag
            damping = np.sqrt(own[n] / (own[n] + kinetic[g] * kinetic[g]))
            corrections[g, n] = complex(real * damping, imag * damping)
    return corrections, np.sqrt(norms)


def davidson(
    hamiltonian: Hamiltonian, guess: Array, tolerances: Array, max_iterations: int
) -> tuple[Array, Array, bool]:
    """Energies and states of the lowest len(tolerances) bands, and whether each ‖(H − ε)ψ‖ met its tolerance.

    The subspace grows by one correction per unconverged band. When it is full, it shrinks to the current states
    and the last step of the unconverged ones.
    """
    count, dtype = len(tolerances), hamiltonian.dtype
    new = orthonormalised(np.ascontiguousarray(guess, dtype))
    room = min(max(4 * count, new.shape[1] + count), len(new))
    space, h_space = (np.empty((len(new), room), dtype) for _ in range(2))
    matrix, size = np.zeros((room, room), complex), 0
    watched, previous = np.arange(count), np.zeros((0, count))
    for iteration in range(max_iterations + 1):
        added = slice(size, size := size + new.shape[1])
        h_new = hamiltonian(new)
        space[:, added], h_space[:, added] = new, h_new
        matrix[:size, added] = overlap(space[:, :size], h_new)
        values, vectors = np.linalg.eigh(matrix[:size, :size], UPLO="U")

        # Bands that have converged are looked at again only when all the others have, too.
        while True:
            mix: Array = vectors[:, watched].astype(dtype)
            states = space[:, :size] @ mix
            energies = values[watched].astype(hamiltonian.kinetic.dtype)
            corrections, norms = _corrections(states, h_space[:, :size] @ mix, energies, hamiltonian.kinetic)
            excess = norms / tolerances[watched]
            done = excess.max() <= 1 or iteration == max_iterations or size == len(space)
            if not done or len(watched) == count:
                break
            watched = np.arange(count)
        if done:
            return values[:count], states, bool(excess.max() <= 1 or size == len(space))
        # Lanes of the FFT that would be empty go to the bands that are closest to their tolerance.
        active = np.sort(np.argsort(-excess)[: -(-np.count_nonzero(excess > 1) // LANES) * LANES])
        watched, new = watched[active], corrections.take(active, axis=1)

        if size + len(watched) > room and room < len(space):
            last_step = np.zeros((size, len(watched)), complex)
            last_step[: len(previous)] = previous[:, watched]
            keep = np.linalg.qr(np.hstack([vectors[:, :count], last_step]))[0]
            upper = np.triu(matrix[:size, :size], 1)
            full = upper + upper.conj().T + np.diag(matrix.diagonal()[:size].real)
            old, size = size, keep.shape[1]
            matrix[:size, :size] = keep.conj().T @ full @ keep
            space[:, :size] = space[:, :old] @ keep.astype(dtype)
            h_space[:, :size] = h_space[:, :old] @ keep.astype(dtype)
            vectors = keep.conj().T @ vectors
        previous = vectors[:, :count]
        new = _new_directions(space[:, :size], new)[:, : room - size]
    raise AssertionError("the last iteration returns")


def _new_directions(space: Array, vectors: Array) -> Array:
    """Orthonormal vectors that span the part of `vectors` outside the space."""
    inside = overlap(space, vectors)
    vectors = orthonormalised(vectors - space @ inside)
    # One pass leaves rounding errors, which grow by the factor that normalising took. A probe shows them cheaply.
    probe = vectors.sum(axis=1, keepdims=True)
    if np.abs(overlap(space, probe)).max() > 30 * np.finfo(vectors.dtype).eps:
        vectors = orthonormalised(vectors - space @ overlap(space, vectors))
    return vectors
