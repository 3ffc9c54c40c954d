"""The stages of a collinear magnet. Each spin channel runs the usual chain, and here they are tied together."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from minikcw.dft.bands import MeshBands
from minikcw.dft.scf import GroundState
from minikcw.errors import InputError
from minikcw.io.checkpoint import Checkpoint
from minikcw.io.settings import Settings
from minikcw.koopmans.densities import Densities
from minikcw.koopmans.edges import EdgeDetails
from minikcw.koopmans.hamiltonian import KiHamiltonian
from minikcw.koopmans.screening import Screening
from minikcw.koopmans.zone import Zone
from minikcw.response.dielectric import Dielectric
from minikcw.response.peak import MissedPeak
from minikcw.units import Array
from minikcw.wannier.images import image_bands, image_orbitals, origins
from minikcw.wannier.orbitals import Orbitals
from minikcw.workflow.distribute import Ranks
from minikcw.workflow.plan import Plan, with_blocks
from minikcw.workflow.stages import BlockChoice, PathEnergies, Stages


class MagnetStages(Stages):
    """The first channel makes the second one, and computes what they share."""

    def __init__(
        self, plan: Plan, checkpoint: Checkpoint | None = None, ranks: Ranks | None = None, first: Any = None
    ) -> None:
        models = plan.model.channels
        super().__init__(plan.for_channel(models[bool(first)]), checkpoint, ranks)
        self.whole_plan, self.first = plan, first or self
        self._channels: list[Any] = first._channels if first else []
        self._channels.append(self)
        if first:
            self.seconds = first.seconds
        elif len(models) > 1:
            (MirroredStages if plan.spin_flip else MagnetStages)(plan, self.checkpoint.fork("down"), ranks, self)

    @property
    def channels(self) -> Sequence[Self]:
        return self._channels

    @cached_property
    def ground_state(self) -> GroundState:
        if self.first is self:
            return super().ground_state
        ground: GroundState = self.first.ground_state
        self.checkpoint.signatures["ground_state"] = self.first.checkpoint.signatures.get("ground_state", "")
        return ground.others[0]

    @cached_property
    def dielectric(self) -> Dielectric | None:
        return super().dielectric if self.first is self else self.first.dielectric

    @cached_property
    def input(self) -> Settings:
        """The given blocks in their order, and then the automatic ones."""
        blocks = [block.model_dump() for block in self.whole_plan.settings.wannier.blocks]
        for own in self.channels:
            if own.block_choice:
                blocks += [block.model_dump() | {"spin": own.spin} for block in own.settings.wannier.blocks]
        return with_blocks(self.whole_plan.settings, blocks=blocks)

    @cached_property
    def block_numbers(self) -> Array:
        """A channel whose blocks the input does not list comes last."""
        spins = [str(block.spin) for block in self.input.wannier.blocks]
        for own in self.channels:
            spins += [own.spin] * len(own.orbitals.blocks) * (own.spin not in spins)
        return np.flatnonzero(np.array(spins) == self.spin)

    @cached_property
    def given_alphas(self) -> Array | None:
        if (alphas := self.plan.settings.screening.alphas) is None:
            return None
        counts = [len(own.orbitals) for own in self.channels]
        if len(alphas) not in (sum(counts), counts[0] if self.whole_plan.spin_flip else None):
            raise InputError(
                f"screening.alphas has {len(alphas)} values for {sum(counts)} orbitals of both spins. Give one each."
            )
        return np.array(alphas)[self.orbital_numbers % len(alphas)]

    @cached_property
    def other_order(self) -> Self | None:
        if self.first is self:
            return super().other_order
        other: Any = self.first.other_order
        return other and other.channels[1]


class MirroredStages(MagnetStages):
    """The down channel of an antiferromagnet: the image of the up channel under an operation that flips the moments."""

    @cached_property
    def _flip(self) -> Any:
        return self.whole_plan.spin_flip

    def _from_first(self, name: str) -> Any:
        value = getattr(self.first, name)
        self.checkpoint.signatures[name] = self.first.checkpoint.signatures.get(name, "")
        return value

    def _interpolated(self, name: str) -> Any:
        """Unless the flip turns the crystal in a way that no other operation does, both spins have the same bands."""
        is_degenerate = np.all(self.bands.group.on_k == self._flip.on_k[0], axis=(1, 2)).any()
        return self._from_first(name) if is_degenerate else getattr(super(), name)

    @cached_property
    def bands(self) -> MeshBands:
        return image_bands(self._from_first("bands"), self._flip)

    @cached_property
    def free_bands(self) -> MeshBands:
        return self.bands if self._wall is None else image_bands(self._from_first("free_bands"), self._flip)

    @cached_property
    def own_peak(self) -> MissedPeak:
        turn = self._flip.cartesian(self.model.structure.cell)[0]
        return MissedPeak(turn.T @ self.first.own_peak.tensor @ turn)

    @cached_property
    def block_choice(self) -> BlockChoice | None:
        return None

    @cached_property
    def orbitals(self) -> Orbitals:
        return image_orbitals(self._from_first("orbitals"), self.first.bands, self.bands, self._flip)

    @cached_property
    def densities(self) -> Densities:
        """Those of the up channel, which tell the equivalent orbitals of this one too."""
        return self._from_first("densities")

    @property
    def has_other_order(self) -> bool:
        return True

    def screened(self, order: str, orbitals: list[int] | None = None) -> Screening:
        return self.first.screened(order, orbitals)

    def screened_image(self, n: int) -> float:
        return self.first.screened_image(n)

    @cached_property
    def frozen_differences(self) -> dict[int, float]:
        return self._from_first("frozen_differences")

    @cached_property
    def hamiltonian(self) -> KiHamiltonian:
        up, points = self._from_first("hamiltonian"), origins(self.plan.mesh, self._flip)
        return replace(up, dft=up.dft[points], correction=up.correction[points])

    @cached_property
    def zone(self) -> Zone:
        return self._interpolated("zone")

    @cached_property
    def edge_details(self) -> EdgeDetails:
        return self._interpolated("edge_details")

    @cached_property
    def path(self) -> PathEnergies:
        return self._interpolated("path")
