"""The self-consistent Sternheimer equation as one minimisation, theory eq. (10).

    E[x] = (4/N_k) Σ_kv [⟨x_kv|H_k+q − ε_kv|x_kv⟩ + 2 Re⟨x_kv|V|u_kv⟩] + ⟨δρ|f|δρ⟩,    δρ = (4/N_k Ω) Σ_kv u*_kv x_kv

x_kv lies in the empty space at k + q, and the minimum is ⟨V|χ|V⟩. The unknowns of all k and bands form one array of
shape (transitions, plane waves, bands), in which each x_kv is scaled by the square root of its weight 4/N_k.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from minikcw import parallel
from minikcw.dft.hamiltonian import KohnSham
from minikcw.planewaves.bandgrid import FieldMap
from minikcw.planewaves.basis import PlaneWaves, Symmetriser
from minikcw.planewaves.loops import multiply_by_potential
from minikcw.response import loops
from minikcw.response.cg import Minimum, dot, minimise, parts
from minikcw.response.kernel import Kernel
from minikcw.response.states import ResponseStates
from minikcw.units import Array

_SHIFT = 0.25  # Hartree: keeps the preconditioner finite on the slowest waves


class Transition:
    """The occupied bands at k, driven into the empty space at k + q by one component of the perturbation."""

    def __init__(
        self, start: ResponseStates, end: ResponseStates, q: Array, weight: float, num_occupied: int, component: int = 0
    ) -> None:
        self.start, self.end, self.component = start, end, component
        self.amplitude = float(np.sqrt(4 * weight))
        # k + q is on the mesh up to a reciprocal lattice vector, so relabelling the G vectors is all it takes.
        self.basis = end.basis.relabelled(start.basis.k + q)
        self.size = len(self.basis)
        self.placement = end.hamiltonian.grid.place(self.basis, end.hamiltonian.dtype)
        real = end.hamiltonian.kinetic.dtype
        self.energies = np.repeat(start.occupied_energies, 2).astype(real)
        depths = end.known_energies[num_occupied - 1] - start.occupied_energies
        self.shifts = (_SHIFT + depths.clip(0)).astype(real)
        excitations = end.known_energies[:, None] - start.occupied_energies
        excitations[:num_occupied] = np.inf
        self.inverse_excitations = (1 / excitations).astype(real)

    def precondition(self, residual: Array, result: Array) -> None:
        """Exact 1/(ε_c − ε_v) on the known empty bands, 1/(T + shift) on the rest, and 0 on the occupied ones."""
        end, size = self.end, self.size
        loops.precondition(
            result[:size], residual[:size], end.known, end.hamiltonian.kinetic, self.shifts, self.inverse_excitations
        )

    def apply_nonlocal_and_kinetic(self, x: Array, result: Array) -> None:
        """result = (T + V_NL − ε) x."""
        h, x, result = self.end.hamiltonian, x[: self.size], result[: self.size]
        loops.kinetic_term(parts(result), parts(x), h.kinetic, self.energies)
        h.projectors.add_to(result, x)

    def apply_hamiltonian(self, x: Array, result: Array, density: Array | None) -> None:
        """result = (H − ε) x. While x is in real space, its share of δρ·Ω is added to `density`."""
        h = self.end.hamiltonian
        self.apply_nonlocal_and_kinetic(x, result)
        fft = h.grid.transformer(h.dtype)
        for (first, sheet), u in zip(fft.passes(x.shape[1]), self.start.in_real_space, strict=True):
            fft.load(x, first, sheet, self.placement)
            if density is not None:
                loops.add_transition_density(density[sheet], u, fft.buffer, self.amplitude)
            multiply_by_potential(fft.parts, h.potential[sheet])
            fft.add_to(result, first, sheet, self.placement)

    def add_perturbation(self, potential: Array, result: Array) -> None:
        """result += V·u."""
        h = self.end.hamiltonian
        fft = h.grid.transformer(h.dtype)
        for (first, sheet), u in zip(fft.passes(result.shape[1]), self.start.in_real_space, strict=True):
            loops.perturb(fft.buffer, u, potential[sheet], self.amplitude)
            fft.add_to(result, first, sheet, self.placement)


class Sternheimer:
    """The response problem at one q.

    Densities and potentials have the shape (components, waves of `basis`). The transitions need cover only the
    k-points that are irreducible under the group of `symmetrise`. They are worked through in `shares` parts, which
    free workers take up.
    """

    def __init__(
        self,
        kohn_sham: KohnSham,
        transitions: Sequence[Transition],
        basis: PlaneWaves,
        symmetrise: Symmetriser,
        shares: int = 1,
    ) -> None:
        self.kohn_sham, self.transitions, self.basis, self.symmetrise = kohn_sham, transitions, basis, symmetrise
        self.shares = np.array_split(np.arange(len(transitions)), min(shares, len(transitions)))
        self.volume = kohn_sham.model.structure.volume
        self.components = 1 + max(transition.component for transition in transitions)
        self.dtype = transitions[0].end.hamiltonian.dtype
        self.fields = FieldMap(transitions[0].end.hamiltonian.grid, basis)

    def zeros(self) -> Array:
        size = max(transition.size for transition in self.transitions)
        return np.zeros((len(self.transitions), size, self.transitions[0].start.occupied.shape[1]), self.dtype)

    def for_each(self, action: Callable[[int, Transition], None]) -> None:
        def work_through(share: Array) -> None:
            for i in share:
                action(i, self.transitions[i])

        list(parallel.map_(work_through, self.shares))

    def add_perturbation(self, potentials: Sequence[Array], result: Array) -> None:
        on_grid = [self.fields.potential(potential, self.dtype) for potential in potentials]
        self.for_each(lambda i, transition: transition.add_perturbation(on_grid[transition.component], result[i]))

    def _density(self, fields: FieldMap, on_grid: Array) -> Array:
        return self.symmetrise(np.array([fields.density(field) for field in on_grid]) / self.volume)

    def apply(self, kernel: Kernel | None, x: Array, result: Array) -> None:
        """result = (H − ε) x + (f δρ[x]) u. Without a kernel the response is that of independent electrons."""

        def work_through(share: Array) -> Array:
            density: Array = np.zeros((self.components, *self.fields.grid.field_shape), self.dtype)
            for i in share:
                transition = self.transitions[i]
                transition.apply_hamiltonian(x[i], result[i], density[transition.component] if kernel else None)
            return density

        on_grid = np.sum(list(parallel.map_(work_through, self.shares)), axis=0)
        if kernel:
            self.add_perturbation([kernel(self.basis, d) for d in self._density(self.fields, on_grid)], result)

    def precondition(self, residual: Array, result: Array) -> None:
        self.for_each(lambda i, transition: transition.precondition(residual[i], result[i]))

    def minimise(
        self, kernel: Kernel | None, b: Array, tolerance: float, max_iterations: int, relative: bool = False
    ) -> Minimum:
        return minimise(partial(self.apply, kernel), self.precondition, b, tolerance, max_iterations, relative)

    def exact_energies(self, kernels: Sequence[Kernel], potentials: Sequence[Array], xs: Sequence[Array]) -> Array:
        """E[x] on a fine grid, for several channels of a scalar perturbation. Its error is second order in x's."""
        grid, potential = self.kohn_sham.on_grid(self.dtype, "final")
        fft, scratch = grid.transformer(self.dtype), np.zeros_like(xs[0][0])
        u, energies = np.empty_like(fft.buffer), np.zeros(len(xs))
        on_grid: Array = np.zeros((len(xs), *grid.field_shape), self.dtype)
        for i, transition in enumerate(self.transitions):
            at_k, at_kq = (grid.place(basis, self.dtype) for basis in (transition.start.basis, transition.basis))
            for first, sheet in fft.passes(scratch.shape[1]):
                fft.load(transition.start.occupied, first, sheet, at_k)
                u[...] = fft.buffer
                for channel, x in enumerate(xs):
                    fft.load(x[i], first, sheet, at_kq)
                    loops.add_transition_density(on_grid[channel, sheet], u, fft.buffer, transition.amplitude)
                    energies[channel] += loops.potential_energy(fft.parts, potential[sheet])
            for channel, x in enumerate(xs):
                transition.apply_nonlocal_and_kinetic(x[i], scratch)
                energies[channel] += dot(x[i, : transition.size], scratch[: transition.size])
        fields = FieldMap(grid, self.basis)
        for channel, (kernel, perturbation) in enumerate(zip(kernels, potentials, strict=True)):
            density = self._density(fields, on_grid[channel, None])[0]
            energies[channel] += self.volume * np.vdot(density, 2 * perturbation + kernel(self.basis, density)).real
        return energies
