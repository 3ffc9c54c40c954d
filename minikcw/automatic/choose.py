"""All blocks of a calculation. docs/wannier.md states the rules."""

from minikcw.automatic.empty import choose_empty
from minikcw.automatic.occupied import choose_occupied
from minikcw.automatic.workbench import Choice, Workbench
from minikcw.dft.bands import MeshBands
from minikcw.dft.hamiltonian import KohnSham


def choose_blocks(
    kohn_sham: KohnSham, bands: MeshBands, num_bands: int, interstitials: bool = True, zero: float | None = None
) -> list[Choice]:
    bench, model = Workbench(kohn_sham, bands, num_bands, zero), kohn_sham.model
    with_empty = num_bands > model.num_occupied and model.interaction.binds_empty_states
    return choose_occupied(bench) + ([choose_empty(bench, interstitials)] if with_empty else [])
