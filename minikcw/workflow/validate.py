"""`minikcw validate`: recompute a Quantum ESPRESSO run in its own conventions, and compare stage by stage."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from minikcw.crystal.kmesh import centred
from minikcw.dft.bands import solve_bands
from minikcw.errors import InputError, MinikcwError
from minikcw.io.qe.folder import PwRun, QeFolder, scan
from minikcw.io.qe.kcw_input import caveats, read_alphas, screening_keys
from minikcw.io.qe.save import SavedOrbitals, find_saved, load_orbitals
from minikcw.io.qe.translate import ground_state_keys, main_run, run_settings
from minikcw.report.comparison import Row, Verdict, check_scale
from minikcw.report.qe_table import SAME_GAUGE_ALPHA, QeTable
from minikcw.response.dielectric import dielectric_tensor
from minikcw.units import BOHR_ANGSTROM, HARTREE_EV, HARTREE_RY, RYDBERG_EV, Array
from minikcw.wannier.blocks import WannierBlock
from minikcw.wannier.orbitals import wannier_orbitals
from minikcw.workflow.plan import make_block
from minikcw.workflow.run import open_stages
from minikcw.workflow.stages import Stages

Levels = list[tuple[Array, Array]]  # k-points, each with its energies


@dataclass(frozen=True)
class _Case:
    folder: QeFolder
    main: PwRun
    stages: Stages
    table: QeTable
    their_orbitals: SavedOrbitals | None  # where those are to be used in place of ours

    def fractional(self, printed: Levels) -> Levels:
        return [(self.main.input.fractional_k(k), levels) for k, levels in printed]


def validate(
    folder: str | Path,
    qe_orbitals: bool = False,
    tolerance_scale: float = 1.0,
    out: str | Path | None = None,
    workers: int | None = None,
) -> Verdict:
    """With `qe_orbitals`, screening and Hamiltonian are computed from QE's own orbitals, so in the same gauge."""
    check_scale(tolerance_scale)
    found = scan(Path(folder))
    main, settings = main_run(found), run_settings(found, qe_orbitals)
    saved = find_saved(found, found.kcw_inputs[0]) if found.kcw_inputs else None
    if qe_orbitals and not saved:
        raise InputError(
            "--qe-orbitals needs a kcw.x input, the .save folder with its wfc*.dat, and the U matrices and centres "
            f"that kcw.x read. Copy them into {folder}, or leave the option out."
        )
    if qe_orbitals:
        settings["screening"]["tolerance"] = SAME_GAUGE_ALPHA / 20
    with open_stages(settings, out, workers, with_screening=bool(found.kcw_outputs)) as stages:
        accuracy = main.output.last(r"estimated scf accuracy +<") or 0
        table = QeTable(tolerance_scale, accuracy, stages.model.xc.functional.has_gradient, qe_orbitals)
        case = _Case(found, main, stages, table, saved if qe_orbitals else None)
        try:
            for step in (_scf, _dielectric, _nscf, _wannier, _screening, _hamiltonian):
                step(case)
        except MinikcwError as error:
            if table.verdict.agrees:
                raise
            table.verdict.notes.append(f"The later stages could not be compared: {error}")
    _warn_of_gaps(case)
    if saved and not qe_orbitals:
        table.verdict.notes.append("QE's orbitals are in the folder: --qe-orbitals compares in the same gauge.")
    return table.close()


def _warn_of_gaps(case: _Case) -> None:
    """An output that could not be compared must not pass for one that agrees."""
    folder, compared = case.folder, {row.stage for row in case.table.verdict.rows}
    outputs: dict[str, Sequence[Any]] = {
        "dielectric": folder.ph_outputs,
        "nscf": [output for output in folder.pw_outputs if not output.is_scf],
        "wannier": [] if case.their_orbitals else folder.wouts,
        "screening": folder.kcw_outputs_of("screen"),
        "hamiltonian": folder.kcw_outputs_of("ham"),
    }
    for stage, found in outputs.items():
        if found and stage not in compared and case.table.verdict.agrees:
            case.table.warn(
                f"{found[0].path} was not compared: its input is missing, or it lists no results (pw.x lists the "
                "levels of many k-points only with verbosity = 'high')."
            )


def _levels(stages: Stages, known: Levels, count: int) -> Callable[[Array], Array]:
    """Our lowest levels in eV at any k: those of an equivalent point among `known`, or else computed."""

    def at(k: Array) -> Array:
        star = k @ stages.model.symmetry.on_k
        for point, energies in known:
            if len(energies) >= count and np.abs(centred(star - point)).max(axis=1).min() < 2e-4:
                return energies[:count] * HARTREE_EV
        known.append((k, solve_bands(stages.kohn_sham, k, count, 1e-4).energies))
        return known[-1][1] * HARTREE_EV

    return at


def _scf(case: _Case) -> None:
    output, verdict, ground = case.main.output, case.table.verdict, case.stages.ground_state
    for path in case.main.input.find_pseudos(case.folder.files).values():
        if output.read_another(path):
            verdict.rows.append(Row("scf", f"checksum of {path.name}", "", None, None, None, 0.0))
            verdict.likely_cause = f"the pseudopotential {path} is not the file that pw.x read."
    case.table.add("total energy (Ry)", output.last(r"! +total energy +="), ground.total_energy * HARTREE_RY)
    known = [(states.basis.k, states.energies) for states in ground.states]
    ours = _levels(case.stages, known, case.stages.model.num_occupied)
    case.table.add_levels("occupied levels (eV)", case.fractional(output.eigenvalues()), ours)


def _dielectric(case: _Case) -> None:
    for output in case.folder.ph_outputs:
        theirs, runs = output.dielectric_tensor(), case.folder.pw_runs("scf", output.prefix or None)
        if theirs is not None and runs:
            keys, stages = ground_state_keys(runs[0], case.folder), case.stages
            if repr(keys) != repr(ground_state_keys(case.main, case.folder)):  # ph.x often has a finer mesh
                stages = stages.variant(keys, keep=[])
            rpa = "RPA dielectric constant" in output.text
            case.table.add("ε∞", theirs, dielectric_tensor(stages.model, stages.ground_state, rpa).tensor)
            return


def _nscf(case: _Case) -> None:
    for run in case.folder.pw_runs("nscf", case.main.input.prefix)[:1]:
        if printed := case.fractional(run.output.eigenvalues()):
            known = list(zip(case.stages.plan.mesh.points, case.stages.bands.energies, strict=True))
            count = run.input.file.get("nbnd", 0) or len(printed[0][1])
            case.table.add_levels("eigenvalues (eV)", printed, _levels(case.stages, known, count))


def _our_blocks(case: _Case) -> Sequence[WannierBlock]:
    """Without kcw.x the blocks need not make a set for KI, so they are taken one by one as they are."""
    stages = case.stages
    if case.folder.kcw_inputs:
        return stages.orbitals.blocks if stages.plan.settings.wannier.blocks else []
    given = stages.plan.settings.updated(wannier={"blocks": [win.block for win in case.folder.blocks()]})
    blocks = [make_block(block, stages.model, 0.0) for block in given.wannier.blocks]
    return wannier_orbitals(stages.model, stages.bands, blocks).blocks if blocks else []


def _wannier(case: _Case) -> None:
    stages, folder, area = case.stages, case.folder, BOHR_ANGSTROM**2
    if case.their_orbitals:
        stages.adopt_orbitals(load_orbitals(case.their_orbitals, stages.model, stages.bands, stages.plan.num_bands))
        return
    blocks = zip(folder.blocks(), _our_blocks(case) if folder.wouts else [], strict=False)
    pairs = [(wout, block) for win, block in blocks if (wout := folder.output_of(win, block.invariant_spread * area))]
    if pairs:
        case.table.add(
            "invariant spread (Å²)", *np.transpose([(o.invariant_spread, b.invariant_spread * area) for o, b in pairs])
        )
        case.table.add(
            "spread (Å²)", np.hstack([o.spreads for o, _ in pairs]), np.hstack([b.spreads * area for _, b in pairs])
        )


def _kcw_keys(case: _Case, calculation: str) -> dict[str, Any] | None:
    """The [screening] of one kcw.x run, or None if the folder lacks its input or its output."""
    file = case.folder.kcw_input(calculation)
    if file is None or not case.folder.kcw_outputs_of(calculation):
        return None
    context = (file, case.folder, case.main.input.file.get("nspin", 1), case.stages.model.isolated)
    case.table.warn(*caveats(*context))
    return screening_keys(*context)


def _screening(case: _Case) -> None:
    printed = {n: row for output in case.folder.kcw_outputs_of("screen") for n, row in output.screening().items()}
    if _kcw_keys(case, "screen") is None or not printed:
        return
    result, count = case.stages.screening, len(case.stages.orbitals)
    if max(printed) > count:
        raise InputError(
            f"kcw.x screened orbital {max(printed)}, but the .win files make only {count}. Add the others."
        )
    if len(printed) < count:
        case.table.warn(f"kcw.x screened only {len(printed)} of the {count} orbitals, and only those are compared.")
    ours = np.column_stack([result.relaxed, result.unrelaxed, result.alphas, result.self_hartree])
    ours *= [HARTREE_EV, HARTREE_EV, 1, HARTREE_EV]
    theirs = ours.copy()
    for number, row in printed.items():
        theirs[number - 1] = row * [RYDBERG_EV, RYDBERG_EV, 1, RYDBERG_EV]
    for name, column in (("self-Hartree (eV)", 3), ("bare term (eV)", 1), ("screened term (eV)", 0), ("α", 2)):
        case.table.add(name, theirs[:, column], ours[:, column])
    if np.any((theirs[:, 2] <= 0) | (theirs[:, 2] > 1)):
        case.table.warn("kcw.x has an α outside (0, 1], so its KI levels are not meaningful.")


def _hamiltonian(case: _Case) -> None:
    keys, file, table = _kcw_keys(case, "ham"), case.folder.kcw_input("ham"), case.table
    if keys is None or file is None:
        return
    output, done = case.folder.kcw_outputs_of("ham")[0], vars(case.stages)
    read = output.alphas_read()
    if given := case.folder.named("file_alpharef.txt", file.path):
        alphas = np.array(read_alphas(given))
    elif "screening" in done:
        alphas = case.stages.screening.alphas
    else:
        alphas = read if len(read) else np.ones(len(case.stages.orbitals))  # as kcw.x does, with no α to read
    if len(read) and alphas is not read:
        table.add("α read by the ham run", read, alphas)

    on_site = file.get("on_site_only", False)
    ki = {"on_site_only": on_site, "empty_potential": on_site or keys["spin_channel"]}
    same_kernel = keys["rpa"] == case.stages.plan.settings.screening.rpa and "densities" in done
    keep = ["ground_state", "bands", "orbitals", *["densities"] * same_kernel]
    stages = case.stages.variant({"screening": keys | {"alphas": alphas}, "ki": ki}, keep)

    def levels(k: Array, which: int) -> Array:
        return np.sort(stages.interpolator.energies(k)[which]) * HARTREE_EV

    mesh = stages.plan.mesh
    table.add_levels(
        "KS eigenvalues (eV)",
        case.fractional(output.eigenvalues("KS")),
        lambda k: levels(mesh.points[mesh.index(k)], 0),
    )
    table.add_levels(
        "KI eigenvalues (eV)",
        case.fractional(output.eigenvalues("KI")),
        lambda k: levels(mesh.points[mesh.index(k)], 1),
    )
    card = file.cards.get("k_points")
    if card and card.option.startswith("crystal") and file.get("use_ws_distance", True):
        table.add_levels("KI bands (eV)", output.interpolated(), lambda k: levels(k, 1))
    elif output.interpolated():
        table.warn("The interpolated bands were not compared: that needs K_POINTS crystal and use_ws_distance.")
