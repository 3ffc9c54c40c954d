"""DFT and KI bands at any k, by plain or by smooth interpolation, theory eqs. (16) and (17)."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from minikcw.crystal.kmesh import centred
from minikcw.dft.bands import MeshBands
from minikcw.dft.hamiltonian import KohnSham
from minikcw.koopmans.hamiltonian import KiHamiltonian
from minikcw.units import Array
from minikcw.wannier.interpolation import TIE, RealSpaceMatrix
from minikcw.wannier.orbitals import OnMesh, Orbitals
from minikcw.wannier.smooth import block_hamiltonian, projections_between, states_between


@dataclass(frozen=True, eq=False)
class BandInterpolator:
    """Plain: Fourier interpolation of the whole Hamiltonian. Smooth: of the short-ranged KI correction alone."""

    kohn_sham: KohnSham
    bands: MeshBands
    orbitals: Orbitals
    hamiltonian: KiHamiltonian
    smooth: bool
    known: dict[bytes, Array] = field(default_factory=dict)  # smooth H^DFT(k), which both orders may share
    tie: float = TIE

    def in_real_space(self, on_mesh: Array) -> RealSpaceMatrix:
        cell = self.kohn_sham.model.structure.cell
        return RealSpaceMatrix.from_mesh(on_mesh, self.bands.mesh, cell, self.orbitals.centres, self.tie)

    @cached_property
    def _fourier(self) -> tuple[RealSpaceMatrix, RealSpaceMatrix]:
        return self.in_real_space(self.hamiltonian.dft), self.in_real_space(self.hamiltonian.correction)

    @cached_property
    def _on_mesh(self) -> OnMesh:
        return self.orbitals.on_mesh(self.bands, self.kohn_sham.model.shortcuts.dtype)

    @cached_property
    def _bands_needed(self) -> int:
        """Up to the last band that has any weight in an orbital."""
        return int(np.flatnonzero(np.abs(self.orbitals.gauge).max(axis=(0, 2)) > 1e-8)[-1]) + 1

    def _smooth_dft(self, k: Array, offset: Array | None) -> Array:
        states = states_between(self.kohn_sham, self.bands, k, self._bands_needed, offset)
        projections = projections_between(states, self.bands.mesh, self._on_mesh, self.orbitals.centres)
        blocks = (
            block_hamiltonian(block, states.energies, projections[:, self.orbitals.block_of == index])
            for index, block in enumerate(self.orbitals.blocks)
        )
        return block_diag(*blocks)

    def matrices(self, k: Array, offset: Array | None = None) -> Array:
        """H^DFT(k) and H^KI(k) in the basis of the orbitals. `offset` is that of `solve_bands`."""
        k = centred(k)
        if not self.smooth:
            dft = self._fourier[0].at(k)
        elif offset is not None:
            dft = self._smooth_dft(k, offset)
        elif (dft := self.known.get(k.tobytes(), np.zeros(0))).size == 0:
            dft = self.known[k.tobytes()] = self._smooth_dft(k, None)
        return np.array([dft, dft + self._fourier[1].at(k)])

    def energies(self, k: Array, offset: Array | None = None) -> Array:
        """The DFT levels and the KI levels, shape (2, orbitals)."""
        return self.hamiltonian.eigenvalues(self.matrices(k, offset))
