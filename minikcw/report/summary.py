"""The main findings as tables of text, for the terminal and for the report."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from minikcw.crystal.kmesh import centred
from minikcw.crystal.symmetry import lattice_group
from minikcw.io.results import ChannelResult, OrbitalResult, Results, Spectrum, channels_of, spectra_of
from minikcw.report.terminal import duration
from minikcw.units import DALTON_PER_ANGSTROM3_G_CM3, Array

Table = list[list[str]]  # the first row is the heading
_ARROWS = {None: "", "up": " ↑", "down": " ↓"}
_IN_A_BOX = {"martyna-tuckerman": " as a molecule in its box", "layer": " as a layer in its box"}
_KOOPMANS = {"ki": "KI", "plain_ki": "KI", "pkipz": "pKIPZ", "kipz": "KIPZ"}
_MOST_ROWS = 14  # of one table on the terminal


def _number(value: float | None, digits: int) -> str:
    return "–" if value is None else f"{value:.{digits}f}"


def _levels(energies: Array | None) -> str:
    return "  ".join(f"{energy:.3f}" for energy in np.asarray(energies)[:6])


def mesh_text(mesh: Sequence[int]) -> str:
    return "×".join(map(str, mesh))


def identity(formula: str, space_group: str, settings: Mapping[str, Any]) -> str:
    """What the structure was understood to be. A misread file mostly shows here."""
    from ase.data import atomic_masses, atomic_numbers

    structure = settings["structure"]
    mass = sum(atomic_masses[atomic_numbers.get(symbol, 0)] for symbol in structure["symbols"])
    density = mass / abs(np.linalg.det(structure["cell_angstrom"])) * DALTON_PER_ANGSTROM3_G_CM3
    coulomb = settings["screening"]["coulomb"]
    is_molecule, box = coulomb == "martyna-tuckerman", _IN_A_BOX.get(coulomb, "")
    total, charge = settings["dft"].get("total_magnetization"), structure.get("charge")
    state = [f"charge {charge:+d}"] if charge else []
    state += [] if total is None else [f"multiplicity {abs(total) + 1}" if is_molecule else f"magnetisation {total}"]
    state += ["spin–orbit coupling"] if settings["dft"].get("spin_orbit") else []
    return ", ".join([formula, space_group, f"{density:#.3g} g/cm³{box}", *state])


def headline(results: Results) -> str:
    settings = results.input
    return (
        f"{identity(results.formula, results.space_group, settings)}, {results.dft.functional}, "
        f"{settings['dft']['ecutwfc_ry']:g} Ry, kmesh {mesh_text(settings['kmesh'])}"
    )


def point_name(results: Results, k: Array) -> str:
    """The name of a special point, a place on the line from Γ to one, or else the coordinates."""
    if np.abs(k).max() < 1e-6:
        return "Γ"
    star = k @ lattice_group(np.array(results.input["structure"]["cell_angstrom"])).on_k
    special = {
        name: point for name, point in (results.bands.special_points if results.bands else {}).items() if point.any()
    }
    for name, point in special.items():
        if np.abs(centred(star - point)).max(axis=1).min() < 1e-4:
            return name
    for name, point in special.items():
        along = star @ point / (point @ point)
        on_line = (np.abs(star - along[:, None] * point).max(axis=1) < 1e-4) & (along > 0) & (along < 1)
        if on_line.any():
            return f"{along[on_line][0]:.2f} of Γ–{name}"
    return "(" + ", ".join(f"{x:.3f}" for x in k) + ")"


def _order_names(results: Results) -> tuple[str, str]:
    """Of the order that was asked for, and of the other one."""
    return ("full", "2nd order") if results.input["ki"].get("order") == "full" else ("2nd order", "full")


def _spectra(results: Results) -> list[tuple[str, Spectrum]]:
    spectra: list[tuple[str, Spectrum]] = [(results.dft.functional, results.dft)]
    if results.ki:
        own, others = _order_names(results)
        other = results.ki.second_order or results.ki.full_order
        name = method_title(results, "ki")
        spectra.append((f"{name}, {own}" if other or own == "full" else name, results.ki))
        spectra += [(f"{name}, {others}", Spectrum(**dict(other)))] if other else []
    return spectra + [(method_title(results, name), spectrum) for name, spectrum in _further(results).items()]


def method_title(results: Results, method: str) -> str:
    titles = {"dft": results.dft.functional, "hybrid": results.hybrid.functional if results.hybrid else ""}
    name = results.input["ki"].get("functional", "ki") if method == "ki" else method
    return (titles | _KOOPMANS).get(name, name)


def _further(results: Results) -> dict[str, Spectrum]:
    return {name: spectrum for name, spectrum in spectra_of(results).items() if name not in ("dft", "ki")}


def distinct_spins(results: Results) -> dict[str, ChannelResult]:
    """A magnet's channels, unless they have the same levels everywhere."""
    spins = results.spins or {}
    levels = [np.asarray(own.dft.eigenvalues_ev) for own in spins.values()]
    levels += [own.bands.ki_ev for own in spins.values() if own.bands]
    pairs = zip(levels[::2], levels[1::2], strict=False)
    return {} if all(a.shape == b.shape and np.allclose(a, b, atol=1e-3) for a, b in pairs) else spins


def _with_each_spin(results: Results) -> list[tuple[str, Spectrum]]:
    spins, spectra = distinct_spins(results).items(), _spectra(results)
    spectra += [(f"{results.dft.functional}, spin {name}", own.dft) for name, own in spins]
    spectra += [(f"{method_title(results, 'ki')}, spin {name}", own.ki) for name, own in spins if own.ki]
    for method in _further(results):
        spectra += [(f"{method_title(results, method)}, spin {name}", spectra_of(own)[method]) for name, own in spins]
    return spectra


def _gap(spectrum: Spectrum) -> list[str]:
    bar = getattr(spectrum, "gap_uncertainty_ev", None)
    return [_number(spectrum.gap_ev, 3), f"± {bar:.2f}" if bar else ""]


def gap_table(results: Results) -> Table:
    if results.dft.ionisation_energies_ev is not None and results.dft.vbm_kpoint is None:
        return [["", "gap (eV)", "", "ionisation energies (eV)"]] + [
            [name, *_gap(s), _levels(s.ionisation_energies_ev)] for name, s in _with_each_spin(results)
        ]
    rows = [["", "gap (eV)", "", "kind", "valence top", "conduction bottom", "direct gap", "gap on mesh"]]
    for name, s in _with_each_spin(results):
        kind = {True: "direct", False: "indirect", None: "–"}[s.direct]
        places = ["–" if k is None else point_name(results, k) for k in (s.vbm_kpoint, s.cbm_kpoint)]
        at = "" if s.direct_gap_kpoint is None else f" at {point_name(results, s.direct_gap_kpoint)}"
        rows.append([name, *_gap(s), kind, *places, _number(s.direct_gap_ev, 3) + at, _number(s.gap_on_mesh_ev, 3)])
    return rows if results.dft.eigenvalues_ev is not None else []


def vacuum_table(results: Results) -> Table:
    """A layer's band edges."""

    def first(energies: Array | None) -> str:
        return _number(None if energies is None else energies[0], 3)

    rows = [
        [name, first(s.ionisation_energies_ev), first(s.electron_affinities_ev)]
        for name, s in _spectra(results)
        if s.ionisation_energies_ev is not None and s.vbm_kpoint is not None
    ]
    return [["from the vacuum (eV)", "ionisation energy", "electron affinity"], *rows] if rows else []


def mass_table(results: Results) -> Table:
    """One entry for each band that meets at the edge, with its different values along the three axes."""

    def text(masses: Array | None) -> str:
        bands = [] if masses is None else [dict.fromkeys(f"{float(f'{m:.2g}'):g}" for m in band) for band in masses]
        return ", ".join(map(" / ".join, bands)) or "–"

    rows = [
        [name, text(s.electron_masses_me), text(s.hole_masses_me)]
        for name, s in _spectra(results)
        if s.hole_masses_me is not None
    ]
    return [["masses (mₑ)", "electrons", "holes"], *rows] if rows else []


def what_to_quote(results: Results) -> list[str]:
    if not (results.ki and (best := results.recommended)):
        return []
    ki, tuned = (
        f"{method_title(results, 'ki')}'s {results.ki.gap_ev:.2f}",
        f"the tuned hybrid's {best.tuned_gap_ev:.2f}",
    )
    how = f"the mean of {ki} and {tuned}" if best.rule == "mean" else f"{tuned}, and not {ki}"
    is_tested = not results.spins and results.input["screening"]["coulomb"] not in _IN_A_BOX
    scope = "" if is_tested else " That rule is tested only on bulk solids without moments."
    return [f"Quote a gap of {best.gap_ev:.2f} eV for fixed atoms: {how}.{scope}"]


def error_bar(results: Results) -> list[str]:
    """What the uncertainty of the gap is made of."""
    if not (results.ki and (parts := results.ki.gap_uncertainty_parts_ev)):
        return []
    is_layer = results.dft.vacuum_levels_ev is not None
    screening = "polarisability" if is_layer else "ε∞"
    sources = f"mesh {parts.mesh:.2f}, cutoff {parts.cutoff:.2f}, {screening} {parts.eps_inf:.2f}"
    sources += f", the choice of orbitals {parts.orbitals:.2f}" if parts.orbitals else ""
    scope = " in bulk solids" if is_layer else ""
    scope = " in closed shells, and not known in magnets" if results.spins else scope
    is_paper = results.input["method"] == "paper"
    advice = " For a gap to compare with experiment, use --method accurate." if is_paper else ""
    if parts.tuned_distance is not None:
        scope += f": the tuned hybrid is {abs(parts.tuned_distance):.2f} eV away on the mesh"
        scope += f", and the energy weight moves the gap by {parts.localisation:.2f} eV"
    lines = [
        f"The gap's numerical uncertainty is {parts.numerical:.2f} eV ({sources}).",
        f"The method's own is {parts.method:.2f} eV{scope}.{advice}",
    ]
    if parts.start is not None:
        names = " and ".join(results.dft.functional.split("+")[1:])
        lines.append(f"The gap moves by {parts.start:.2f} eV with 1 eV more of the {names}.")
    return lines


def distinct_orbitals(results: Results) -> list[tuple[int, int, OrbitalResult]]:
    """The number of each orbital that stands for a set of equivalent ones, the size of that set, and its record."""
    firsts = [orbital.same_as or n for n, orbital in enumerate(results.orbitals, 1)]
    return [(n, firsts.count(n), results.orbitals[n - 1]) for n in dict.fromkeys(firsts)]


def orbital_table(results: Results) -> Table:
    heading, rows = ["orbital", "", "site", "character", "spread (Å²)", "α"], []
    for n, count, o in distinct_orbitals(results):
        kind = ("occ." if o.occupied else "empty") + _ARROWS[o.spin]
        rows.append([f"{n} (×{count})", kind, o.site, o.character, f"{o.spread_angstrom2:.3f}", _number(o.alpha, 4)])
        if other := o.second_order or o.full_order:
            heading[5:] = [f"α, {name}" for name in _order_names(results)]
            rows[-1].append(_number(other.alpha, 4))
    return [heading, *rows] if rows else []


def block_table(results: Results) -> Table:
    if not results.ki or results.ki.vbm_ev is None or results.dft.vbm_ev is None or not results.bands:
        return []
    spectra, further = spectra_of(results), list(results.blocks[0].corrections_mean_ev or ())
    titles = [method_title(results, name) for name in ("dft", "ki", *further)]
    rows = [["bands", *(f"{title} {what}" for what in ("mean", "width") for title in titles)]]
    rows[0].append("(eV; means from the valence top)")
    for block in results.blocks:
        means = {"dft": block.dft_mean_ev, "ki": block.ki_mean_ev} | (block.corrections_mean_ev or {})
        values = [(mean or 0) - (spectra[name].vbm_ev or 0) for name, mean in means.items()]
        widths = [block.dft_width_ev, block.ki_width_ev, *map((block.corrections_width_ev or {}).get, further)]
        cells = [_number(value, 2) for value in (*values, *widths)]
        rows.append([f"{block.bands[0]}–{block.bands[1]}{_ARROWS[block.spin]}", *cells, ""])
    return rows


def facts(results: Results) -> list[str]:
    lines = [f"total energy {results.dft.total_energy_ry:.6f} Ry"]
    for method, found in (("ki", results.ki), ("hybrid", results.hybrid)):
        if found and found.total_energy_ry is not None:
            lines[0] += f" ({method_title(results, method)}: {found.total_energy_ry:.6f} Ry)"
    if (moments := results.dft.magnetic_moments) is not None:
        atoms = zip(results.input["structure"]["symbols"], moments.round(2) + 0.0, strict=True)
        lines.append("moments " + " ".join(dict.fromkeys(f"{symbol} {moment:+.2f}" for symbol, moment in atoms)))
    for text, key in (("ε∞ {}", "eps_inf"), ("polarisability {} Å", "polarisability_angstrom")):
        if (tensor := getattr(results.dielectric, key, None)) is not None:
            lines.append(text.format(" / ".join(dict.fromkeys(f"{value:.2f}" for value in np.linalg.eigvalsh(tensor)))))
    if (levels := results.dft.vacuum_levels_ev) is not None and np.ptp(levels) > 0.01:
        lines.append(f"vacuum level {levels[0]:+.2f} eV below the layer and {levels[1]:+.2f} eV above")
    if results.ki and results.ki.electron_affinities_ev is not None and not results.bands:
        lines.append(
            f"{method_title(results, 'ki')} electron affinities {_levels(results.ki.electron_affinities_ev)} eV"
        )
    if results.ki and (top := results.ki.vbm_character):
        lines.append(f"edges {top} → {bottom}" if (bottom := results.ki.cbm_character) else f"highest level {top}")
    if results.bands:
        lines.append(f"interpolation error {results.bands.interpolation_error_ev * 1000:.0f} meV")
    if models := [spin.tight_binding for spin in channels_of(results).values() if spin.tight_binding]:
        lines.append(f"tight-binding error {max(model.error_ev['ki'] for model in models) * 1000:.0f} meV")
    return lines


def aligned(table: Table) -> str:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in table)


def summary(results: Results) -> str:
    parts = [headline(results) + "\n" + ", ".join(facts(results))]
    shown = (False, True) if distinct_spins(results) or len(results.spins or ()) == 1 else (False,)
    tables = [gap_table(results), vacuum_table(results), mass_table(results)]
    for table in filter(None, (orbital_table(results), block_table(results))):  # each spin has its own gap to be near
        rows = ([row for row in table[1:] if ("↓" in row[0] + row[1]) == is_down] for is_down in shown)
        tables += [[table[0], *own] for own in rows if own]
    for table in filter(None, tables):
        hidden = max(len(table) - 1 - _MOST_ROWS, 0)  # the last rows are the ones nearest to the gap
        more = f"\n({hidden} more in results.json)" if hidden else ""
        parts.append(aligned([table[0], *table[1 + hidden :]]) + more)
    closing = [*what_to_quote(results), *error_bar(results), *results.notes]
    closing += [f"Warning: {warning}" for warning in results.warnings]
    if "total" in results.seconds:
        closing.append(f"Took {duration(results.seconds['total'])} and {results.peak_memory_mb:.0f} MB.")
    return "\n\n".join([*parts, "\n".join(closing)]).rstrip()
