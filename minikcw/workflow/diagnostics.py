"""Reasons to doubt a result, each with what to do about it."""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from minikcw.automatic.closed_gap import CLOSED
from minikcw.crystal.lattice import shortest_vector
from minikcw.crystal.vacuum import least_height, slab, touching_translations
from minikcw.dft.bands import OPEN_THE_GAP
from minikcw.dft.interaction import Layer
from minikcw.dft.model import Model
from minikcw.io.results import DielectricResult, ModelResult, Results, channels_of
from minikcw.koopmans.edges import kane_error
from minikcw.koopmans.method_error import CALIBRATION, LARGE_BAR
from minikcw.koopmans.tight_binding import TOLERANCE as MODEL_TOLERANCE
from minikcw.planning.plan import Plan
from minikcw.pz.correction import inherited_alphas
from minikcw.report.summary import mesh_text
from minikcw.response.peak import misses_peak, overrates_peak
from minikcw.stages.runner import Stages
from minikcw.units import BOHR_ANGSTROM, HARTREE_EV
from minikcw.wannier.localise import largest_spread
from minikcw.workflow.molecules import molecule_warnings

IMAGINARY_FRACTION = 1e-3
SPLITTING_EV = 0.01
INTERPOLATION_EV = 0.05
WALL_EV = 0.2
FROZEN_DIFFERENCE_EV = 1.0
MASS_ERROR = 0.25  # With LDA, GaAs has 0.10, and germanium with a gap of 0.1 eV has 0.6.
RINGING = 1e-3  # per bohr³. A distortion scatters BN's empty levels by 0.02 eV at 6e-4, and by 0.2 eV at 1.5e-3.
ALPHA_DRIFT = 0.1  # Most molecules have under 0.03, and orbitals that have traded places over 0.2.
NO_MAGNET = 0.01  # Bohr magnetons
_IN_A_VACUUM = (
    ("a molecule", 'Set screening.coulomb = "martyna-tuckerman", or give the molecule without a cell.'),
    ("a chain", "minikcw has no cut-off for chains: repeat the run with more vacuum, to see by how much."),
    ("a layer", 'Set screening.coulomb = "layer", in a cell with one vector at right angles to it.'),
)


def _numbers(flags: Sequence[bool]) -> str:
    numbers = [str(n + 1) for n in np.flatnonzero(flags)]
    shown = [*numbers[:8], "…"] if len(numbers) > 8 else numbers
    return ("rbitals " if len(numbers) > 1 else "rbital ") + ", ".join(shown)


def _unsafe_second_order(results: Results, has_gradient: bool) -> Iterator[str]:
    """The gradient terms of a kernel are large at any low density, so with those no empty orbital is safe."""
    differences = [orbital.frozen_difference_ev for orbital in results.orbitals]
    if any(unsafe := [d is not None and (has_gradient or abs(d) > FROZEN_DIFFERENCE_EV) for d in differences]):
        largest = max((d for d in differences if d is not None), key=abs)
        functional = f" with {results.dft.functional}" if has_gradient else ""
        yield (
            f"Second order is not safe for the empty o{_numbers(unsafe)}{functional}: before any "
            f"relaxation, a whole electron moves the level by {largest:+.2f} eV. Use --order full."
        )


def _unconverged_dielectric(dielectric: DielectricResult, has_own_mesh: bool) -> Iterator[str]:
    tensor, refined = dielectric.eps_inf, dielectric.refined_eps_inf
    finer = "a finer screening.eps_kmesh" if has_own_mesh else "a finer dft.scf_kmesh"
    if overrates_peak(dielectric.peak_share or 0):
        yield (
            f"The dielectric tensor is not converged: one k-point gives {dielectric.peak_share:.0%} of it. "
            f"Use {finer} or dft.scf_kshift = [1, 1, 1], or give screening.eps_inf."
        )
    elif tensor is not None and refined is not None and misses_peak(tensor, refined):
        yield (
            f"The dielectric tensor is not converged: the mesh misses the peak at the smallest direct gap, so ε∞ is "
            f"{np.trace(tensor) / 3:.2f} and not about {np.trace(refined) / 3:.2f}. Set screening.refine_eps = true, "
            f"or use {finer}."
        )


def _unsupported_masses(results: Results) -> Iterator[str]:
    """A mass is light because of the DFT gap at its k, whatever a correction then adds to that gap."""
    gap = results.dft.gap_on_mesh_ev if results.dft.direct_gap_ev is None else results.dft.direct_gap_ev
    if gap is None:
        return
    spectra, unsupported = list(filter(None, (results.dft, results.ki))), []
    for carrier in ("electron", "hole"):
        found = (getattr(spectrum, f"{carrier}_masses_me") for spectrum in spectra)
        lightest = min((np.min(masses) for masses in found if masses is not None), default=np.inf)
        if kane_error(lightest, abs(gap) / HARTREE_EV) > MASS_ERROR:
            unsupported.append(f"{lightest:.2g} for the {carrier}s")
    if unsupported:
        yield (
            f"The lightest effective masses ({' and '.join(unsupported)}) are not meaningful. They follow the direct "
            f"DFT gap of {abs(gap):.2f} eV, across which the bands are not parabolas, and KI does not mend that. "
            "Do not quote them."
        )


def _doubtful_state(results: Results) -> Iterator[str]:
    dft = results.dft
    if results.spins and (dft.gap_on_mesh_ev or 0) < 0:
        yield (
            f"An empty level of one spin lies {-(dft.gap_on_mesh_ev or 0):.2f} eV below an occupied one of the other, "
            "so this is not the ground state. Try another dft.total_magnetization."
        )
    if results.input["structure"].get("magnetic_moments") and (dft.absolute_magnetization or 0) < NO_MAGNET:
        yield "The moments vanished in the SCF. Remove structure.magnetic_moments, or try another order of them."
    if dft.ionisation_energies_ev is not None and dft.ionisation_energies_ev[0] < 0:
        yield "The highest electron is not bound with this functional, so the result depends on the box."


def _narrow_gap(results: Results) -> Iterator[str]:
    dft, ki = results.dft, results.ki
    if ki and dft.vbm_kpoint is not None and 1e-3 <= (dft.gap_ev or 0) < CLOSED * HARTREE_EV:
        yield (
            f"The {dft.functional} gap is only {dft.gap_ev:.2f} eV, so a few points of the mesh rule the screening. "
            + OPEN_THE_GAP
        )
    if ki and dft.gap_shift_ev and (ki.gap_ev or np.inf) < (ki.gap_uncertainty_ev or 0):
        yield (
            "The KI gap is smaller than its error bar, and the functional alone has next to none, so this may be a "
            "true semimetal. Do not take the gap as a sign that it is not."
        )


def _large_bar(results: Results) -> Iterator[str]:
    """A bar that is the same for all materials says nothing of this one, and the summary has it."""
    if not (results.ki and (parts := results.ki.gap_uncertainty_parts_ev)) or parts.tuned_distance is None:
        return
    if (bar := results.ki.gap_uncertainty_ev or 0) <= LARGE_BAR:
        return
    _, distance, localisation = CALIBRATION.terms(parts.tuned_distance, parts.localisation or 0)
    side = "narrower" if parts.tuned_distance > 0 else "wider"
    causes = {
        f"the tuned hybrid's gap is {abs(parts.tuned_distance):.2f} eV {side} on the mesh. Quote their mean": distance,
        "it depends on the choice of orbitals. Try other wannier.blocks, to see by how much": np.hypot(
            localisation, parts.orbitals or 0
        ),
        "the orbitals are large for the mesh. Use a finer kmesh": parts.mesh,
        "the cutoff is low. Raise dft.ecutwfc_ry": parts.cutoff,
        "ε∞ is not converged. Use a finer screening.eps_kmesh": parts.eps_inf,
        "it depends on the U or the shift of the starting states. Try another value": parts.start or 0,
    }
    yield f"The gap's error bar is {bar:.2f} eV, mostly because {max(causes, key=causes.__getitem__)}."


def box_warnings(model: Model) -> Iterator[str]:
    """Where the vacuum around the atoms is not what the Coulomb interaction takes it for."""
    structure, interaction = model.structure, model.interaction
    dimensions = len(touching_translations(structure)) if interaction.dimensions else 0
    if dimensions < interaction.dimensions:
        kind, remedy = _IN_A_VACUUM[dimensions]
        yield (
            f"The atoms form {kind} in a vacuum, but are treated as a crystal, so the result depends on the box. "
            + remedy
        )
    if isinstance(interaction, Layer):
        heights, period = slab(structure, ~interaction.periodic * 1)
        if period < (needed := least_height(np.ptp(heights))) * (1 - 1e-6):
            yield (
                f"The cell is {period * BOHR_ANGSTROM:.1f} Å high, too low to part this layer from the next, so the "
                f"result depends on the box. Raise it to {np.ceil(needed * BOHR_ANGSTROM):g} Å."
            )


def ringing_warnings(plan: Plan) -> Iterator[str]:
    """Where the core density rings about zero in a vacuum, f_xc is singular, and empty orbitals reach there."""
    model = plan.model
    if not model.interaction.has_vacuum or plan.settings.ki.order == "full" or plan.num_bands == model.num_occupied:
        return
    if (least := model.density_basis.to_real(model.atomic_density + model.xc.core, model.grid, float).min()) < -RINGING:
        yield (
            f"At this cutoff the density rings in the vacuum, down to {least:.1g} per bohr³. At second order the empty "
            "levels then scatter by tenths of an eV, or the screening fails. Raise dft.ecutwfc_ry, or use --order full."
        )


def _poor_bands(error_ev: float, lift_ev: float, is_smooth: bool) -> Iterator[str]:
    if error_ev > INTERPOLATION_EV:
        remedy = "Raise frozen_max_ev" if is_smooth else "Set bands.smooth = true, or use a finer kmesh"
        yield (
            f"Poor interpolation: near the gap the DFT bands are off by {error_ev:.2f} eV between mesh points, and the "
            f"gaps may be too. {remedy}."
        )
    if lift_ev > WALL_EV:
        yield (
            f"The conduction edge reaches far into the vacuum, and the wall that keeps the orbitals in the layer lifts "
            f"it by {lift_ev:.2f} eV. The gaps are corrected for that, but the bands and the KI gap on the mesh are "
            "not. Take the KI gap as an upper limit."
        )


def diagnose(results: Results, model: Model) -> Iterator[str]:
    yield from box_warnings(model)
    settings, orbitals = results.input, results.orbitals
    supercell = model.interaction.mesh(settings["kmesh"]).image_lattice(
        np.array(settings["structure"]["cell_angstrom"])
    )
    large = [orbital.spread_angstrom2 > largest_spread(supercell) for orbital in orbitals]
    not_real = [orbital.imaginary_fraction > IMAGINARY_FRACTION for orbital in orbitals]
    if any(wrong := [orbital.alpha is not None and not 0 < orbital.alpha <= 1 for orbital in orbitals]):
        first = wrong.index(True)
        if "alphas" in settings["screening"]:
            cause = "Correct screening.alphas."
        elif large[first] or not_real[first]:
            cause = "Localise them better: change the windows or projections, or use a finer kmesh."
        elif settings["ki"].get("order") == "full":
            cause = "Give blocks whose orbitals lie nearer to the atoms, or use a finer kmesh."
        else:
            cause = (
                "The localisation is not at fault: second order fails where the density is low, because the xc kernel "
                "is large there. Use --order full."
            )
        yield (
            f"α is outside (0, 1] for o{_numbers(wrong)} ({orbitals[first].alpha:.3f}), so the KI levels are not "
            f"meaningful. {cause}"
        )
    yield from _unsafe_second_order(results, model.functional.has_gradient)
    yield from _doubtful_state(results)
    if any(large):
        radius = max(orbital.spread_angstrom2 for orbital in orbitals) ** 0.5
        image = shortest_vector(supercell)
        remedy = "a finer kmesh" if model.interaction.dimensions else "a larger box"
        yield (
            f"O{_numbers(large)}: too large for the supercell (radius {radius:.1f} Å, images {image:.1f} Å apart). "
            f"Use {remedy}, or orbitals that localise better."
        )
    if any(not_real):
        yield (
            f"O{_numbers(not_real)}: complex, which points to a false minimum of the spread. "
            "Change the projections or the windows of that block."
        )

    yield from _unsupported_masses(results)
    if results.dielectric:
        yield from _unconverged_dielectric(results.dielectric, "eps_kmesh" in settings["screening"])
    if results.ki and results.ki.degeneracy_splitting_ev > SPLITTING_EV:
        upper = 'ki.hermitian = "average", ' if settings["ki"]["hermitian"] == "upper" else ""
        upper += "" if settings["ki"].get("symmetrize") else "ki.symmetrize = true, "
        yield (
            f"Degenerate levels are split by up to {results.ki.degeneracy_splitting_ev * 1000:.0f} meV, because "
            f"orbitals that should be equivalent are not. Use {upper}symmetric projections and kmesh, or other windows."
        )
    if bands := results.bands:
        yield from _poor_bands(
            bands.interpolation_error_near_gap_ev, bands.wall_error_ev or 0, settings["bands"]["smooth"]
        )
    if results.dft.gap_ev is not None and results.dft.gap_ev < 1e-3 and (results.dft.gap_on_mesh_ev or 0) >= 0:
        advice = (
            "The KI gap of such a band inversion is only a guide. Check the structure, and try another functional."
            if settings["bands"]["smooth"]
            else "Check with bands.smooth = true and a finer kmesh."
        )
        yield (
            "The interpolated DFT bands have no gap between the mesh points, so the system may be a metal, for which "
            f"KI is not defined. {advice}"
        )
    yield from _narrow_gap(results)
    yield from _large_bar(results)
    yield from poor_models(spin.tight_binding for spin in channels_of(results).values())


def poor_models(spins: Iterable[ModelResult | None]) -> Iterator[str]:
    errors = [(error, found.kmesh[name]) for found in spins if found for name, error in found.error_ev.items()]
    if errors and max(errors)[0] > MODEL_TOLERANCE * HARTREE_EV:
        error, mesh = max(errors)
        yield (
            f"The tight-binding models are up to {error * 1000:.0f} meV from the bands near the gap, on "
            f"{mesh_text(mesh)}. The narrower the DFT gap, the longer the range that they need. Give a finer "
            "output.model_kmesh, or take the levels from result.bands_at."
        )


def traded_places(stages: Stages) -> Iterator[str]:
    """KIPZ keeps each α with its number, and not with its orbital."""
    orbitals, (_, moved_bands, moved) = stages.orbitals, stages.kipz_orbitals[stages.model.channel]
    columns = (
        [w[:, orbitals.occupied] for _, w in own.on_mesh(bands)]
        for own, bands in ((moved, moved_bands), (orbitals, stages.bands))
    )
    alphas = stages.screening.alphas[orbitals.occupied]
    if (drift := np.abs(inherited_alphas(alphas, *columns) / alphas - 1).max()) > ALPHA_DRIFT:
        yield (
            f"KIPZ has mixed unlike orbitals{stages.model.of_spin}, so that an α is {drift:.0%} off that of the "
            'orbitals which it now stands for. Put those in separate blocks, or take the levels of "pkipz".'
        )


def diagnose_stages(stages: Stages) -> Iterator[str]:
    """The doubts that the results alone do not show."""
    yield from ringing_warnings(stages.whole_plan)
    if stages.has("zone") and not stages.has("path"):
        error, lift = np.max([(spin.zone.error_near_gap, spin.zone.lift) for spin in stages.channels], axis=0)
        yield from _poor_bands(error * HARTREE_EV, lift * HARTREE_EV, stages.plan.settings.bands.smooth)
    if stages.model.isolated:
        yield from molecule_warnings(stages)
    if stages.has("kipz_matrices"):
        for spin in stages.channels[: 1 if stages.whole_plan.spin_flip else None]:
            yield from traded_places(spin)
