"""The stages with spin–orbit coupling. A scalar twin supplies automatic orbitals, and the step beyond second order."""

import json
from dataclasses import astuple, replace
from functools import cached_property

import numpy as np

from minikcw.dft.bands import DEGENERATE
from minikcw.dft.spin import CLOSED_SHELL
from minikcw.koopmans.screening import Screening
from minikcw.koopmans.whole import whole_electron_parameters
from minikcw.units import Array
from minikcw.wannier.orbitals import Orbitals
from minikcw.wannier.overlaps import dagger
from minikcw.wannier.spinors import in_scalar_orbitals, scalar_projections, spinor_orbitals
from minikcw.workflow.spin_plan import come_from_scalars, scalar_block, spinor_block
from minikcw.workflow.stages import BlockChoice, Stages

_LEAST_SHARE = 1e-3
_LIKENESS = 0.8  # the share of a spinor Wannier function that should lie in equivalent scalar orbitals


class SpinorStages(Stages):
    @cached_property
    def scalar(self) -> Stages:
        """In the same potential, with the projectors averaged over the spin."""
        given, ground = self.plan.settings, replace(self.ground_state, states=())
        blocks = [scalar_block(block) for block in given.wannier.blocks]
        settings = given.updated(dft={"num_bands": self.plan.num_bands // 2}, wannier={"blocks": blocks})
        plan = replace(self.plan, settings=settings, model=replace(self.model, spin=CLOSED_SHELL))
        twin = Stages(plan, self.checkpoint.fork("scalar"), self.ranks)
        vars(twin).update(ground_state=ground, seconds=self.seconds, dielectric=None)
        if given.wannier.orbitals == "canonical":  # a level that the coupling splits is needed whole
            levels = twin.bands.energies[0]
            count = int(np.sum(levels < levels[plan.num_bands - 1] + DEGENERATE))
            twin.plan = replace(plan, settings=settings.updated(dft={"num_bands": count}))
        return twin

    @cached_property
    def _projections(self) -> Array:
        return scalar_projections(self.bands, self.scalar.orbitals.on_mesh(self.scalar.bands))

    @cached_property
    def block_choice(self) -> BlockChoice | None:
        wannier = self.plan.settings.wannier
        if wannier.blocks or wannier.orbitals == "canonical" or not (choice := self.scalar.block_choice):
            return None
        return replace(choice, blocks=json.dumps([spinor_block(keys) for keys in json.loads(choice.blocks)]))

    def _make_orbitals(self) -> Orbitals:
        if come_from_scalars(self.settings.wannier):
            return spinor_orbitals(self.bands, self.scalar.orbitals, self._projections)
        return super()._make_orbitals()

    @cached_property
    def _mixing(self) -> Array:
        return in_scalar_orbitals(self.orbitals, self._projections, self.scalar.orbitals.occupied.tolist())

    @cached_property
    def _shares(self) -> Array:
        """How much each spinor has of each scalar orbital."""
        shares = np.mean(np.abs(self._mixing) ** 2, axis=0).reshape(-1, 2, len(self.orbitals)).sum(axis=1).T
        shares[shares < _LEAST_SHARE] = 0
        index = self.scalar.densities.index
        if "linear" in self.plan.whole_parts and (shares @ (index[:, None] == index)).max(axis=1).min() < _LIKENESS:
            self.checkpoint.warn(
                "Some spinors are unlike any orbital that their block has without spin–orbit coupling, from which the "
                "step to a whole electron is taken. Set adapt = true in the blocks."
            )
        return np.asarray(shares / shares.sum(axis=1, keepdims=True))

    def with_whole_electrons(self, orbitals: list[int] | None) -> Screening:
        """By theory eq. (35). A molecule has no linear response, so all of its Π is that of the scalar orbitals."""
        twin, shares, alphas = self.scalar, self._shares, self.given_alphas
        wanted = None if orbitals is None else np.flatnonzero(shares[orbitals].any(axis=0)).tolist()
        if "linear" not in self.plan.whole_parts:
            *columns, madelung = astuple(twin.with_alphas(np.ones(len(twin.orbitals))))
            second = Screening(*(shares @ np.transpose(columns)).T, madelung)  # type: ignore[call-arg]
        else:
            second = self.screened("second", orbitals)
        whole = twin.solved(twin.whole_tasks, wanted)
        vars(self).update({"whole_responses": whole} if orbitals is None else {})
        return whole_electron_parameters(second, twin.densities, whole, alphas, shares)

    @property
    def has_other_order(self) -> bool:
        """The tasks of a whole electron belong to the scalar twin, which a run at second order may lack."""
        return self.order.takes_whole_electron and super().has_other_order

    def whole_potential(self) -> Array:
        empty = np.repeat(~self.scalar.orbitals.occupied, 2)
        mixing = self._mixing[:, empty][:, :, ~self.orbitals.occupied]
        return dagger(mixing) @ np.kron(self.scalar.whole_potential(), np.eye(2)) @ mixing

    @cached_property
    def frozen_differences(self) -> dict[int, float]:
        """Those of the scalar orbitals, where the spinors have been made from such."""
        if not (come_from_scalars(self.settings.wannier) and (known := self.scalar.frozen_differences)):
            return {}
        return {int(n): known[int(self._shares[n].argmax())] for n in np.flatnonzero(~self.orbitals.occupied)}
