"""The table of stages: the whole calculation, in the order in which a run takes it. Start reading here.

Each row has a function, whose parameters name what it needs, the step of a run that asks for it, and what it stores.
`stage.py` explains the columns.
"""

from minikcw.koopmans.sharing import Sharing
from minikcw.stages import (
    alphas,
    electrons,
    hubbard,
    hybrid,
    mirror,
    open_gap,
    parent,
    pz,
    sketch,
    spectra,
    spinors,
    stored,
    wannier,
)
from minikcw.stages.stage import Stage

# fmt: off
_ROWS = (
    Stage(mirror.is_mirrored),
    Stage(electrons.previous),
    Stage(hubbard.trial_plan),
    Stage(hubbard.hubbard_choice, stored=stored.HUBBARD_CHOICE, when=hubbard.has_open_choice, clock="scf"),
    Stage(open_gap.shift_choice, stored=stored.SHIFT_CHOICE, clock="scf"),

    Stage(electrons.ground_state, "scf", stored.GROUND_STATE, image=mirror.GROUND_STATE),
    Stage(electrons.populations, "scf", stored.POPULATIONS, when=wannier.has_atomic_orbitals, image=mirror.SHARED),
    Stage(electrons.kohn_sham),
    Stage(electrons.free_kohn_sham),

    Stage(electrons.bands_of_spin, stored=stored.BANDS, image=mirror.BANDS),
    Stage(electrons.bands, "nscf"),
    Stage(electrons.free_bands, "nscf", stored.FREE_BANDS, when=electrons.has_wall, otherwise=lambda bands: bands,
          image=mirror.FREE_BANDS),
    Stage(open_gap.sampled_gap, stored=stored.SAMPLED_GAP, clock="nscf", image=mirror.SAME),
    Stage(hubbard.response_u_ev),
    Stage(parent.parent, when=parent.has_parent, image=parent.SECOND_SPIN),
    Stage(parent.inherited, clock="wannier"),
    Stage(parent.inherits),
    Stage(spinors.scalar, when=spinors.has_spinors),
    Stage(spinors.scalar_projections),

    # The blocks are where an input most often fails, so they are tried before the dielectric tensor is paid for.
    Stage(wannier.valence_top),
    Stage(wannier.block_choice, stored=stored.BLOCK_CHOICE, when=wannier.chooses_blocks, clock="wannier",
          twins=(spinors.BLOCK_CHOICE,)),
    Stage(wannier.settings, twins=(parent.SETTINGS,)),
    Stage(wannier.input),
    Stage(wannier.window_zero),
    Stage(wannier.orbitals, "wannier", stored.ORBITALS, image=mirror.ORBITALS,
          twins=(parent.ORBITALS, spinors.ORBITALS)),
    Stage(wannier.block_numbers),
    Stage(wannier.orbital_numbers),
    Stage(wannier.given_alphas, "wannier", when=wannier.gives_alphas),
    Stage(wannier.amplitudes, when=wannier.has_atomic_orbitals),
    Stage(wannier.description, "wannier", stored.DESCRIPTION),

    Stage(electrons.eps_ground, when=electrons.has_eps_mesh, otherwise=lambda ground_state: ground_state,
          clock="dielectric", image=mirror.EPS_GROUND),
    Stage(electrons.dielectric, "dielectric", stored.DIELECTRIC, when=electrons.computes_dielectric,
          image=mirror.SHARED),

    Stage(alphas.kernel),
    Stage(alphas.densities, "densities", stored.DENSITIES, image=mirror.SAME),
    Stage(spinors.in_scalars),

    Stage(electrons.peak_of_spin, stored=stored.PEAK, clock="dielectric", image=mirror.PEAK),
    Stage(electrons.missed_peak, "screening", when=electrons.computes_dielectric),
    Stage(electrons.refined_epsilon, when=electrons.computes_dielectric),
    Stage(electrons.epsilon, when=electrons.has_image_term),
    Stage(alphas.order),
    Stage(alphas.wanted, when=alphas.wants_some),
    Stage(alphas.sharing, when=alphas.shares_work, otherwise=lambda: Sharing()),
    Stage(sketch.sketch, when=sketch.has_sketch),
    Stage(alphas.linear_problem),
    Stage(sketch.anchor_problem),
    Stage(sketch.sketch_problem),
    Stage(sketch.sketch_anchor_problem),
    Stage(sketch.anchor_responses, stored=stored.ANCHOR_RESPONSES),
    Stage(sketch.sketch_anchor_responses, stored=stored.SKETCH_ANCHOR_RESPONSES),
    Stage(sketch.sketch_responses, stored=stored.SKETCH_RESPONSES),
    Stage(sketch.corrected_responses, when=sketch.sketches_response, otherwise=lambda: {}),
    Stage(alphas.responses, "screening", stored.RESPONSES, when=alphas.needs_linear_response, otherwise=lambda: {},
          image=mirror.NO_TASKS),
    Stage(alphas.second_order, image=mirror.SAME),
    Stage(alphas.screened_images, image=mirror.SAME),
    Stage(alphas.whole_problem),
    Stage(sketch.beyond_problem),
    Stage(sketch.sketch_relaxations, stored=stored.SKETCH_RELAXATIONS, when=sketch.sketches_relaxation,
          otherwise=lambda: {}),
    Stage(alphas.whole_responses, "screening", stored.WHOLE_RESPONSES, when=alphas.takes_whole_electron,
          otherwise=lambda: {}, image=mirror.NO_TASKS, twins=(spinors.WHOLE_RESPONSES,)),
    Stage(alphas.screening, "screening", image=mirror.SAME, twins=(spinors.SCREENING,)),
    Stage(alphas.frozen_differences, "screening", when=alphas.leaves_out_a_part, otherwise=lambda: {},
          image=mirror.SAME, twins=(spinors.FROZEN_DIFFERENCES,)),

    Stage(hybrid.tuned_fractions, stored=stored.TUNED_FRACTIONS, when=hybrid.is_tuned, image=mirror.SHARED),
    Stage(hybrid.exact_exchange, when=hybrid.has_hybrid),
    Stage(hybrid.hybrid_ground, "hybrid", stored.HYBRID_GROUND, when=hybrid.has_hybrid, image=mirror.SHARED),
    Stage(hybrid.hybrid_bands, "hybrid", stored.HYBRID_BANDS, when=hybrid.has_hybrid),
    Stage(hybrid.hybrid_levels),
    Stage(hybrid.hybrid_edges, stored=stored.HYBRID_EDGES, clock="hybrid", image=mirror.SAME_BANDS),
    Stage(hybrid.hybrid_matrices, stored=stored.HYBRID_MATRICES, when=hybrid.has_hybrid, clock="hybrid"),

    Stage(pz.self_interaction, "hamiltonian", stored.SELF_INTERACTION, when=pz.has_pz, image=mirror.SAME),
    Stage(pz.pz_image_term),
    Stage(pz.kipz_minimum, "hamiltonian", stored.KIPZ_MINIMUM, when=pz.is_kipz, image=mirror.SHARED),
    Stage(pz.kipz_orbitals, image=mirror.SHARED),
    Stage(pz.kipz_matrices, "hamiltonian", stored.KIPZ_MATRICES, when=pz.is_kipz, image=mirror.SAME),

    Stage(parent.ideal),
    Stage(parent.near_copies, when=parent.averages_nearly, otherwise=lambda: ()),
    Stage(spectra.empty_potential, when=spectra.adds_whole_electron, twins=(spinors.EMPTY_POTENTIAL,)),
    Stage(spectra.starting_potential, when=spectra.takes_a_term_off),
    Stage(spectra.hamiltonian, "hamiltonian", stored.HAMILTONIAN, image=mirror.HAMILTONIAN),

    Stage(spectra.cutoff_error, "interpolation", stored.CUTOFF_ERROR, when=spectra.has_empty_orbitals),
    Stage(spectra.smooth_dft),
    Stage(parent.placed_copies, when=parent.averages_between, otherwise=lambda: ()),
    Stage(spectra.interpolator),
    Stage(spectra.wall, when=electrons.has_wall),
    Stage(spectra.earlier_zone),
    Stage(spectra.zone, "interpolation", stored.ZONE, when=spectra.has_bands, image=mirror.SAME_BANDS),
    Stage(spectra.edge_details, "interpolation", stored.EDGE_DETAILS, when=spectra.has_bands, image=mirror.SAME_BANDS),
    Stage(spectra.path, "interpolation", stored.PATH, when=spectra.has_bands, image=mirror.SAME_BANDS),
    Stage(spectra.projections, "interpolation", stored.PROJECTIONS, when=wannier.has_atomic_orbitals),
    Stage(spectra.tight_binding, stored=stored.TIGHT_BINDING, clock="interpolation"),
    Stage(spectra.exported_models, "interpolation", when=spectra.exports_models),
)
# fmt: on

TABLE = {stage.name: stage for stage in _ROWS}


def following(*names: str) -> set[str]:
    """These stages, and all that depend on any of them."""
    found = set(names)
    for stage in TABLE.values():
        if stage.needs & found:
            found.add(stage.name)
    return found
