"""The self-consistent Sternheimer equation as one minimisation.

    E[x] = (4/N_k) Σ_kv [⟨x_kv|H_k+q − ε_kv|x_kv⟩ + 2 Re⟨x_kv|V|u_kv⟩] + ⟨δρ|f|δρ⟩,    δρ = (4/N_k Ω) Σ_kv u*_kv x_kv

x_kv lies in the empty space at k + q, and the minimum is ⟨V|χ|V⟩. The unknowns of all k form one flat array, with a
part of shape (plane waves, columns) for each, in which x_kv is scaled by the square root of its weight 4/N_k.
Where a band holds one electron and not two, every 4 is a 2. In a magnet the sums also run over both spins.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from minikcw.dft.hamiltonian import add_local
from minikcw.planewaves import transforms
from minikcw.planewaves.bandgrid import in_real_space
from minikcw.planewaves.memory import aligned
from minikcw.planewaves.transforms import Placement
from minikcw.response.cg import Minimum, dot, minimise
from minikcw.response.fields import ResponseFields
from minikcw.response.kernel import Kernel
from minikcw.response.packing import Columns, PackedColumns
from minikcw.response.states import ResponseStates
from minikcw.runtime import parallel
from minikcw.units import Array


@dataclass(frozen=True, eq=False)
class Transition:
    """The occupied bands at k, driven into the empty space at k + q by one component of the perturbation."""

    start: ResponseStates
    end: ResponseStates
    columns: Columns | PackedColumns
    weight: float
    component: int = 0

    @cached_property
    def amplitude(self) -> float:
        return float(np.sqrt(2 * self.start.model.spin.occupancy * self.weight))

    @cached_property
    def shape(self) -> tuple[int, int]:
        return len(self.end.basis), self.columns.occupied.shape[1]

    def precondition(self, residual: Array, result: Array) -> None:
        self.end.preconditioner(result, residual, self.columns.tiers, self.columns.boosted)


class Sternheimer:
    """The response problem at one q, on the grid of the `fields`.

    Each member of their team brings its own transitions. They are worked through in `shares` parts, which free
    workers take up.
    """

    def __init__(self, transitions: Sequence[Transition], fields: ResponseFields, shares: int = 1) -> None:
        self.transitions, self.fields, self.grid, self.dtype = transitions, fields, fields.grid, fields.dtype
        self.shares = np.array_split(np.arange(len(transitions)), min(shares, len(transitions) or 1))
        # k + q is on the mesh up to a reciprocal lattice vector, so relabelling the G vectors is all it takes.
        self.hamiltonians = [
            t.end.kohn_sham.on_grid(
                t.end.basis.relabelled(t.start.basis.k + fields.basis.k), t.end.in_waves, self.dtype, fields.fineness
            )
            for t in transitions
        ]
        self._ends = np.cumsum([0] + [np.prod(transition.shape) for transition in transitions]).tolist()

    def apply(self, kernel: Kernel | None, x: Array, result: Array) -> None:
        """result = (H − ε) x + (f δρ[x]) u: the part of E's gradient that is linear in x, theory eq. (10).

        Without a kernel the response is that of independent electrons.
        """

        def work_through(share: Array) -> Array:
            products: Array = np.zeros((self.fields.components if kernel else 0, *self.grid.shape), self.dtype)
            for i in share:
                local = partial(self._add_local_and_products, i, products) if kernel else add_local
                self.hamiltonians[i].apply(self.part(result, i), self.part(x, i), self.transitions[i].columns, local)
            return products

        products = self._summed(work_through, with_occupied=bool(kernel))
        if kernel:
            induced = self.fields.potential(kernel, self.fields.density(products))
            self._add_perturbation(self.fields.induced_on_grid(induced), result)

    def _summed(self, of_share: Callable[[Array], Array], with_occupied: bool) -> Array:
        """The sum over the shares of the transitions, which free workers take up."""
        if with_occupied and self.transitions and self.fields.fineness == "coarse":
            self._occupied(0)  # before the workers ask for it
        return sum(parallel.map_(of_share, self.shares), np.zeros((), self.dtype))

    def perturbation(self, potentials: Array) -> Array:
        """V·u, the gradient of E at x = 0."""
        self._add_perturbation(self.fields.external_on_grid(potentials), result := self.zeros())
        return result

    def gradient(self, kernel: Kernel | None, x: Array, b: Array) -> Array:
        """The gradient of E at x, where b is that at x = 0."""
        self.apply(kernel, x, result := self.zeros())
        return np.add(result, b, out=result)

    def energies(self, kernels: Sequence[Kernel], potentials: Sequence[Array], xs: Sequence[Array]) -> Array:
        """E[x] for several channels of a kernel. Its error is second order in x's."""
        energies, fields = np.zeros(len(xs)), self.fields
        products: Array = np.zeros((fields.components, len(xs), *self.grid.shape), self.dtype)
        for i, t in enumerate(self.transitions):
            # The local potential's share is taken on the grid, which saves the transforms back.
            self._add_expectations(i, energies, products, [self._by_wave(x, i) for x in xs])
            work: Array = np.empty(t.shape, self.dtype)
            for channel, x in enumerate(xs):
                self.hamiltonians[i].apply(work, self.part(x, i), t.columns, local=lambda *_: None)
                energies[channel] += dot(self.part(x, i), work)
        energies = fields.team.total(energies)
        for channel, (kernel, perturbation) in enumerate(zip(kernels, potentials, strict=True)):
            density = fields.density(products[:, channel])
            potential = 2 * perturbation + fields.potential(kernel, density)
            energies[channel] += fields.volume * np.vdot(density, potential).real
        return energies

    def minimise(
        self, kernel: Kernel | None, b: Array, tolerance: float, max_iterations: int, relative: bool = False
    ) -> Minimum:
        """The minimum of E for the gradient b at x = 0, which is overwritten."""

        def precondition(residual: Array, result: Array) -> None:
            self._for_each(lambda i, t: t.precondition(self.part(residual, i), self.part(result, i)))

        apply = partial(self.apply, kernel)
        found = minimise(apply, precondition, b, tolerance, max_iterations, relative, self.fields.team)
        self._for_each(lambda i, t: t.end.preconditioner.clean(self.part(found.x, i)))
        return found

    def zeros(self) -> Array:
        return aligned((self._ends[-1],), self.dtype, True)

    def part(self, x: Array, i: int) -> Array:
        """The view of x that belongs to one transition."""
        return x[self._ends[i] : self._ends[i + 1]].reshape(self.transitions[i].shape)

    def _by_wave(self, x: Array, i: int) -> Array:
        return self.transitions[i].end.basis.by_wave(self.part(x, i))

    def _computed(self, transition: Transition) -> Array:
        basis = transition.start.basis
        return in_real_space(basis.by_wave(transition.columns.occupied), self.grid.place(basis, self.dtype))

    @cached_property
    def _stored(self) -> list[Array]:
        def stored(t: Transition) -> Array:
            return t.start.on_coarse_grid if t.columns.occupied is t.start.occupied else self._computed(t)

        return list(parallel.map_(stored, self.transitions))

    def _occupied(self, i: int) -> Array:
        """u(r) of one transition. It is kept only for the grid of the iteration."""
        return self._stored[i] if self.fields.fineness == "coarse" else self._computed(self.transitions[i])

    def _for_each(self, action: Callable[[int, Transition], None]) -> None:
        def work_through(share: Array) -> None:
            for i in share:
                action(i, self.transitions[i])

        list(parallel.map_(work_through, self.shares))

    def _add_perturbation(self, on_grid: Array, result: Array) -> None:
        self._for_each(lambda i, _: self._add_fields(i, self._by_wave(result, i), on_grid))

    # These three say how a potential couples to the bands. A field on the spin has its own.

    def _add_fields(self, i: int, result: Array, fields: Array) -> None:
        """result += V·u, for one transition."""
        t, placement = self.transitions[i], self.hamiltonians[i].placement
        transforms.add_perturbed(result, self._occupied(i), placement, fields[t.component], t.amplitude)

    def _add_local_and_products(
        self, i: int, products: Array, result: Array, x: Array, placement: Placement, potential: Array
    ) -> None:
        """result += V_local·x and products += u*·x, for one transition."""
        t = self.transitions[i]
        transforms.add_products(result, x, placement, potential, self._occupied(i), products[t.component], t.amplitude)

    def _add_expectations(self, i: int, energies: Array, products: Array, xs: Sequence[Array]) -> None:
        """energies += ⟨x|V_local|x⟩ and products += u*·x, for several x of one transition."""
        t, h, basis = self.transitions[i], self.hamiltonians[i], self.transitions[i].start.basis
        transforms.add_expectations(
            energies, products[t.component], np.array(xs), h.placement, h.potential,
            basis.by_wave(t.columns.occupied), self.grid.place(basis, self.dtype), t.amplitude,
        )  # fmt: skip
