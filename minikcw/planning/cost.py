"""An estimate of a job's time and memory, made from its sizes before any work starts."""

from dataclasses import dataclass

import numpy as np

from minikcw.crystal.symmetry import Group, sample_zone, space_group
from minikcw.dft.spin import CLOSED_SHELL
from minikcw.errors import InputError
from minikcw.planewaves.fft import sides_for
from minikcw.planewaves.lanes import LANES
from minikcw.planning.plan import Plan
from minikcw.runtime.machine import available_memory
from minikcw.units import Array

# The speed of one core of the machine in docs/performance.md. The numbers of steps below are fitted to the stages of
# the cases of benchmarks/run.py.
_SECONDS_PER_FFT_POINT = 2e-9
_SECONDS_PER_FLOP = 1 / 70e9
_SECONDS_PER_XC_POINT = 1e-7
_START_SECONDS = 3.0  # to load the libraries and to write the files
_SPEED_UP = 0.75  # the power of the number of workers. It falls short of 1 by the serial parts and the last tasks
_SKETCHES = {"dielectric": "sketch_dielectric", "screening": "sketch_response", "whole": "sketch_relaxation"}
_OF_A_SKETCH = 0.3  # the share of the time that is left
_SAMPLED_Q = 8  # for each orbital, with what symmetry saves
_KIPZ_STEPS = 30
_PATH_STATES = 24  # the points of a band path whose states are held at once
_COUNTED_POINTS = 4096  # more k-points than these are not reduced one by one
_BASE_BYTES = 280e6  # the interpreter and its libraries


@dataclass(frozen=True)
class Cost:
    seconds: float
    bytes: float


def estimate(plan: Plan, workers: int, with_screening: bool = True) -> Cost:
    """Time is good to a factor of two or three, and leaves out compiling. Memory errs high, by up to a half."""
    sizes = [_Sizes(plan.for_channel(own), with_screening) for own in plan.model.channels]
    seconds = sum(sum(own.seconds().values()) for own in sizes[: 1 if plan.spin_flip else None])
    return Cost(_START_SECONDS + seconds / workers**_SPEED_UP, _BASE_BYTES + sum(own.bytes(workers) for own in sizes))


def _irreducible(points: Array, cell: Array, group: Group, stars: bool = False) -> float:
    """The number of k-points that the group leaves distinct. With `stars`, each point stands for its star."""
    if len(points) <= _COUNTED_POINTS:
        return len(sample_zone(points, np.ones(len(points)), cell, group, stars)[0])
    return _about_irreducible(len(points) * (3 if stars and points[0].any() else 1), len(group))


def _about_irreducible(count: float, order: int) -> float:
    return min(count, count / order + count ** (2 / 3) / 4 + 1)


def _has_inversion(group: Group) -> bool:
    return bool(np.all(group.rotations == -np.eye(3), axis=(1, 2)).any())


class _Sizes:
    """The numbers of waves, bands, grid points and k-points of one spin channel, and what they cost."""

    def __init__(self, plan: Plan, with_screening: bool) -> None:
        model, settings, structure = plan.model, plan.settings, plan.model.structure
        self.plan, self.components, self.order = plan, model.spin.components, len(model.symmetry)
        self.waves = self.components * structure.volume * model.wave_radius**3 / (6 * np.pi**2)
        self.occupied, self.bands = model.num_occupied, plan.computed_bands
        self.padded = -(-self.occupied // LANES) * LANES
        self.orbitals = min(plan.num_bands, self.occupied + 2 * self.components * len(structure.symbols))
        # The projectors are real, so two count as one complex column.
        self.projectors = sum(len(model.pseudos[symbol].strengths) for symbol in structure.symbols) // 2
        # Grids are sized from the cell alone, because building a basis that is too large is what must not happen.
        self.least = float(np.prod(sides_for(structure.cell, 2 * model.wave_radius)))
        self.full = 1.3 * self.least * self.components
        self.coarse = self.full * min(1.2 * model.grid_fractions.get("coarse", 1) ** 3, 1)
        self.sphere = self.least * (model.density_radius / (2 * model.wave_radius)) ** 3  # around the density's waves
        self.dense = max(self.sphere, float(np.prod(model.fixed_grid or 0)) / 1.3)
        self.fields = 4 if model.functional.has_gradient else 1
        self.scf_k = _irreducible(plan.scf_points[0], structure.cell, model.symmetry, settings.dft.scf_stars)
        self.nk = len(plan.mesh)
        self.mesh_k = _irreducible(plan.mesh.points, structure.cell, model.symmetry.keeping_mesh(plan.mesh))

        is_whole = settings.ki.order == "full"
        is_linear = settings.screening.alphas is None and (not is_whole or "linear" in plan.whole_parts)
        self.is_linear, self.is_whole = with_screening and is_linear, with_screening and is_whole
        # A whole electron is put in scalar orbitals, within the small cell.
        self.cells = int(np.prod(plan.small_cell)) if self.is_whole else 1
        self.columns = self.cells * (self.occupied // self.components)
        self.distinct = max(self.orbitals // self.components / min(self.order / 2, 4), 2)

    def _step(self, ffts: float, grid: float, columns: int) -> float:
        """The seconds for one band through some FFTs, the projectors, and matrix products with so many columns."""
        return (
            ffts * grid * _SECONDS_PER_FFT_POINT + 8 * self.waves * (2 * self.projectors + columns) * _SECONDS_PER_FLOP
        )

    def seconds(self) -> dict[str, float]:
        """The time of each part of the work, on one core."""
        plan, step, full, bands, padded = self.plan, self._step, self.full, self.bands, self.padded
        # With a centre of inversion the states are real, and two share a transform.
        is_real = plan.model.shortcuts.real_states and self.components == 1 and _has_inversion(plan.model.space_group)
        one_k = bands * step(2, full, 10 * bands) * (0.7 if is_real else 1)
        found = {
            "scf": self.scf_k * (padded + LANES) * 25 * step(2, full, 20 * self.occupied),
            "xc": 12 * self.dense * self.fields * 2 * _SECONDS_PER_XC_POINT,
            "bands": self.mesh_k * 11 * one_k,
            "orbitals": self.nk * self.orbitals * 15 * step(2, full, bands),
        }
        if not plan.settings.wannier.blocks and plan.path:
            # The choice is made in the parent structure, which needs its own ground state and bands.
            share = len(plan.model.space_group) / len(space_group(plan.parent.tiled)) / plan.parent.cells
            is_own = not plan.parent.differs_from(plan.model.structure)
            found["choice"] = share * (found["bands"] * 3 + (0 if is_own else found["scf"] + found["bands"]))
        if plan.computes_dielectric:
            points = self.scf_k * plan.eps_mesh_size / plan.scf_mesh_size
            found["dielectric"] = points * 3 * padded * 11 * step(2.4, full, 4 * padded)
        if self.is_linear:
            each = 6 * step(3, self.coarse, 4 * bands) + step(3, full, 2 * self.projectors)
            found["screening"] = self._transitions() * padded * each
        if self.is_whole:
            found["whole"] = self._whole_seconds()
        for part in _SKETCHES.keys() & found.keys():
            found[part] *= _OF_A_SKETCH if plan.takes(_SKETCHES[part]) else 1
        if plan.settings.hybrid.functional:
            found["hybrid"] = self._hybrid_seconds()
        if plan.settings.ki.functional != "ki" and (self.is_linear or self.is_whole):
            found["pz"] = self._pz_seconds()
        if plan.settings.bands.smooth and plan.path:
            found["between"] = (_about_irreducible(8 * self.nk, self.order) + len(plan.path.kpoints) + 60) * 2.2 * one_k
        return found

    def _hybrid_seconds(self) -> float:
        """Each pair product takes two transforms. The states of the orbitals count only in a whole run."""
        given, model = self.plan.settings.hybrid, self.plan.model
        points = self.least * ((given.ecutfock_ry or 0) / (4 * model.ecutwfc_ry)) ** 1.5
        nq, passes = np.prod(given.qmesh or self.nk), 4 if given.self_consistent else 1
        sums = max((self.nk * nq + 4 * self.nk * nq**0.5) / self.order, self.mesh_k)
        targets = passes * (self.padded + 8 + (self.bands - self.occupied) * self.is_linear)
        return float(sums * self.occupied * targets * 2 * points * _SECONDS_PER_FFT_POINT)

    def _pz_seconds(self) -> float:
        """Each orbital goes to the supercell and back. A step of KIPZ does so on a coarse grid, and applies H too."""
        on_grid = self.nk * self.full * (2 * (1 + self.fields) * _SECONDS_PER_FFT_POINT + _SECONDS_PER_XC_POINT / 4)
        if self.plan.settings.ki.functional == "pkipz":
            return self.orbitals * on_grid
        each = 0.3 * on_grid + self.nk * self._step(3, self.coarse, 12 * self.occupied)
        return 4 * self.orbitals * on_grid + _KIPZ_STEPS * self.occupied * each

    def _transitions(self) -> float:
        """The number of combinations of an orbital, a q and a k that the linear response solves."""
        model, nk = self.plan.model, self.nk
        pairs = min(nk**2, max((nk**2 + 4 * nk**1.5) / self.order, nk / 2, 1))
        is_sampled = model.shortcuts.sampled_q and model.spin == CLOSED_SHELL and not model.interaction.has_vacuum
        return self.orbitals * (min(pairs, nk * _SAMPLED_Q) if is_sampled else pairs)

    def _whole_seconds(self) -> float:
        bands, empty = self.bands // self.components, (self.orbitals - self.occupied) // self.components
        # Two spins of real orbitals, two in a transform. Products among them outgrow the rest in a large cell.
        each = self.columns * self.cells * self._step(5, self.coarse, 4 * bands + 3 * self.columns) / self.components
        xc = self.fields * _SECONDS_PER_XC_POINT
        relaxing = self.distinct * 12 * (each + self.cells * self.coarse * xc)
        return relaxing + (self.distinct + empty) * self.nk * self.full * xc

    def bytes(self, workers: int) -> float:
        """The grids and the states that stay, and what the most demanding stage needs beside them."""
        waves, padded, projectors, bands, nk = self.waves, self.padded, self.projectors, self.bands, self.nk
        word = np.dtype(self.plan.model.shortcuts.dtype).itemsize
        stored = (self.scf_k * (padded + LANES) + self.mesh_k * bands) * waves * 16
        eigensolver = workers * waves * bands * 16 * 14
        needs = [self.scf_k * waves * (projectors + 3 * padded) * 16 + eigensolver, stored]
        if self.plan.settings.bands.smooth and self.plan.path:
            needs.append(_PATH_STATES * bands * waves * word + eigensolver)
        if self.plan.computes_dielectric:
            needs.append(self.scf_k * word * (padded * (1.1 * self.coarse + 17 * waves) + projectors * waves))
        needs.append(nk * word * (2 * waves * self.orbitals + 12 * waves + workers * 3 * self.least))
        if self.is_linear:
            shared = padded * (1.1 * self.coarse + waves) + (projectors + bands + 4) * waves
            needs.append(nk * word * (shared + workers * 5 * padded * waves))
        if self.is_whole:
            busy, points, columns = min(workers, self.distinct) * word, self.cells * self.coarse, self.columns
            needs.append(
                busy * (22 * columns * self.cells * waves + 12 * self.fields * points) + word * columns * points / 2
            )
            needs.append(
                nk * (word * waves * (self.orbitals // self.components) + busy * (2 + self.fields) * self.full)
            )
        if self.plan.settings.ki.functional != "ki":
            needs.append(nk * word * (3 * waves * self.orbitals + workers * (LANES + 4) * self.full))
        if self.plan.settings.ki.functional == "kipz":  # the steps and gradients that the minimiser remembers
            needs.append(nk * word * (32 * waves * self.occupied + workers * LANES * self.coarse))
        for_gradients = 25 if self.fields > 1 else 0
        grids = 16 * self.least * (8 + for_gradients + 6 * workers + self.order / 8)
        grids += 16 * ((12 + for_gradients) * (self.dense - self.least) + self.order / 3 * (self.sphere - self.least))
        return 1.15 * (grids + stored + max(needs))


def require_room(cost: Cost, processes: int = 1) -> None:
    """`processes` is the number of MPI ranks that share this machine."""
    if (needed := cost.bytes * processes) > (available := available_memory(processes) * processes):
        raise InputError(
            f"This job needs about {needed / 1e9:.1f} GB of memory, and {available / 1e9:.1f} GB are available. "
            "Memory grows with the number of k-points and as the cutoff to the power 3/2: reduce kmesh, dft.scf_kmesh, "
            "dft.ecutwfc_ry, dft.ecutrho_ry, dft.fft_grid or --workers, or use --quality quick."
        )
