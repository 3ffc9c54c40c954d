"""A calculation of ours as a folder for Quantum ESPRESSO, Wannier90 and kcw.x."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from minikcw.dft.interaction import Layer
from minikcw.dft.terms.hubbard import hubbard_among
from minikcw.errors import InputError
from minikcw.io.files import write_atomically
from minikcw.io.pseudo_table import pseudo_path
from minikcw.io.settings import Settings
from minikcw.io.text import read_bytes
from minikcw.planning.blocks import make_block
from minikcw.planning.plan import make_plan
from minikcw.planning.spin import come_from_scalars
from minikcw.qe.kcw_input import SPINOR_LEVELS
from minikcw.qe.pw_hybrid import hybrid_keys
from minikcw.qe.write import ExportedChannel, has_kipz_corr, qe_files
from minikcw.stages.parent import has_parent
from minikcw.stages.runner import Stages
from minikcw.wannier.blocks import Block, adapted
from minikcw.wannier.columns import selected_columns
from minikcw.wannier.overlaps import choose_stencil
from minikcw.wannier.projections import parse_projections
from minikcw.wannier.trial import PseudoAtomic, project

_MOST_NEIGHBOURS = 12


def _explicit(stages: Stages, index: int) -> Block:
    """A block as Wannier90 needs it: with the windows of this mesh, and with trial orbitals."""
    model, bands = stages.model, stages.bands
    block = make_block(stages.settings.wannier.blocks[index], model, stages.window_zero)
    if block.adapt:
        block = adapted(block, bands.energies, project(model, bands, block.trials))
    if block.trials:
        return block
    scalar = stages.scalar or stages
    found = scalar.orbitals.blocks[index]
    points, _ = selected_columns(scalar.bands, model.structure.cell, found.bands, found.gauge)
    lines = [f"f={x},{y},{z}:s:zona=4" for x, y, z in points]
    return replace(
        block, trials=tuple(parse_projections(lines, model.structure, model.pseudos, model.spin.components > 1))
    )


def _channel(stages: Stages) -> ExportedChannel:
    blocks = [_explicit(stages, index) for index in range(len(stages.settings.wannier.blocks))]
    alphas = stages.settings.screening.alphas and stages.given_alphas
    if blocks and alphas is not None:
        starts = np.repeat([block.bands[0] for block in blocks], [len(block.trials) for block in blocks])
        alphas = np.array(alphas)[np.argsort(starts, kind="stable")]
    blocks.sort(key=lambda block: block.bands[0])
    return ExportedChannel(stages.model, blocks, stages.plan.num_bands, None if alphas is None else np.array(alphas))


def exportable(settings: Settings) -> tuple[Settings, list[str]]:
    """The nearest calculation that kcw.x can do, and how that differs."""
    plan, differences = make_plan(settings), []
    resolved = plan.settings.updated(structure={"parent_angstrom": 0}, dft={"hubbard_u_ev": settings.dft.hubbard_u_ev})
    if has_parent(plan):
        settings = resolved
        differences.append(
            "Wannier90 cannot take orbitals from a more symmetric parent, so they are chosen for this structure itself."
        )
    if isinstance(plan.model.interaction, Layer):
        settings = resolved.updated(screening={"coulomb": "gygi-baldereschi", "refine_eps": False})
        differences.append(
            "kcw.x has no cut-off for a layer, so it is exported as a crystal, whose gap depends on the box."
        )
    return settings, differences


def export(stages: Stages, folder: Path) -> list[str]:
    """Writes the files, and returns the ways in which their results will differ from ours."""
    if stages.plan.gap_shifts_ev:
        raise InputError(
            "This system needs a shift that opens its gap, which pw.x and kcw.x do not have. Set dft.open_gap = false "
            "and no dft.gap_shift_ev, to export it with whatever gap the functional has."
        )
    settings, model = stages.input, stages.model
    channels = [_channel(own) for own in stages.channels[: 1 if stages.whole_plan.spin_flip else None]]
    blocks = [block for channel in channels for block in channel.blocks]

    path = stages.plan.path.kpoints if stages.plan.path and blocks and len(stages.plan.mesh) > 1 else None
    for name, content in qe_files(settings, channels, path).items():
        write_atomically(folder / name, content)
    (folder / "run.sh").chmod(0o755)
    pseudo_dir = None if settings.dft.pseudo_dir is None else Path(settings.dft.pseudo_dir)
    for symbol in model.structure.species:
        original = pseudo_path(
            symbol, settings.dft.functional, pseudo_dir, settings.dft.pseudo_files, settings.dft.spin_orbit
        )
        write_atomically(folder / "pseudo" / f"{symbol}.upf", read_bytes(original))

    neighbours = len(choose_stencil(model.structure.reciprocal, stages.plan.mesh).weights) if blocks else 0
    differences = {
        "kcw.x has no Hubbard U, and ph.x none on these projectors, so only pw.x and Wannier90 are exported.": (
            hubbard_among(model.terms)
        ),
        "pw.x has no tuned hybrid.": settings.hybrid.functional == "tuned",
        "The hybrid is in hybrid.in, which run.sh leaves out. pw.x makes it self-consistent, on kmesh alone.": (
            hybrid_keys(settings)
        ),
        "pw.x does not get dft.hubbard_fillings, and may find another orbital order.": settings.dft.hubbard_fillings,
        "Only the up channel is exported, because the down channel is its image.": stages.whole_plan.spin_flip,
        "With spinors, kcw.x has only LDA. Its α scatter by about 1e-3, and its bare and screened terms may be off by "
        "tens of meV.": model.spin.components > 1,
        SPINOR_LEVELS: model.spin.components > 1 and len(stages.plan.mesh) > 1,
        "Wannier90 localises the spinors themselves, where minikcw takes them from scalar orbitals.": (
            model.spin.components > 1 and come_from_scalars(settings.wannier)
        ),
        "kcw.x takes the same number of bands in both channels.": (
            not blocks and len({own.num_bands for own in channels}) > 1
        ),
        f"This kmesh gives each point {neighbours} neighbours, and Wannier90 3.1 stops at more than "
        f"{_MOST_NEIGHBOURS}. Choose a mesh with more even spacings.": neighbours > _MOST_NEIGHBOURS,
        "Wannier90 has no pseudo-atomic trial orbitals, so hydrogen-like ones stand in: projected blocks will differ "
        "a little.": any(isinstance(trial.radial, PseudoAtomic) for block in blocks for trial in block.trials),
        "Blocks without projections start from narrow s functions in Wannier90, and may reach another minimum.": any(
            not block.projections for block in settings.wannier.blocks
        ),
        "kcw.x does not symmetrise the correction. For the same levels, set ki.symmetrize = false.": (
            settings.ki.symmetrize
        ),
        "Wannier90 3.1 localises in space alone. For the same orbitals, set wannier.energy_weight = 0.": (
            settings.wannier.energy_weight and blocks
        ),
        'kcw.x takes the canonical orbitals. For the same ones, set wannier.orbitals = "canonical".': (
            settings.wannier.orbitals in ("molecular", "localised")
        ),
        "ph.x does not refine ε∞. For the same one, set screening.refine_eps = false.": settings.screening.refine_eps,
        "ph.x has ε∞ on the SCF's mesh. For the same one, give dft.scf_kmesh and no screening.eps_kmesh.": (
            settings.screening.eps_kmesh
        ),
        'kcw.x stops at second order. For the same levels, set ki.order = "second".': (
            settings.ki.order == "full" and not has_kipz_corr(settings)
        ),
        "kcw.x has the Perdew–Zunger term only for kmesh = [1, 1, 1], so KI is exported.": (
            settings.ki.functional != "ki" and not has_kipz_corr(settings)
        ),
        "kcw.x does not minimise the KIPZ energy. pKIPZ is in its line KI[Full], with a whole electron's bare term and "
        'the α of second order. For the same levels, give those α, ki.functional = "pkipz" and ki.order = "full".': (
            has_kipz_corr(settings)
        ),
        'kcw.x keeps the upper triangle of the Hamiltonian. For the same empty levels, set ki.hermitian = "upper".': (
            settings.ki.hermitian == "average" and any(own.num_bands > own.model.num_occupied for own in channels)
        ),
        "kcw.x interpolates plainly. For the same bands between mesh points, set bands.smooth = false.": (
            settings.bands.smooth and path is not None
        ),
        "kcw.x does not know of window_min_ev or exclude_bands, and will take the wrong bands.": any(
            block.exclude_bands or block.window_min_ev is not None for block in settings.wannier.blocks
        ),
    }
    return [text for text, applies in differences.items() if applies]
