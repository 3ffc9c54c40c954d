"""Tables with one row for each calculation: what a row holds, and the table as text and as CSV."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from minikcw.io.results import ChannelResult, Results, spectra_of
from minikcw.report.summary import distinct_spins, mesh_text

Row = dict[str, Any]  # of numbers, truth values, text and lists of text. A value that is not known is None

# What the levels count from, by the value of the column `energy_zero`.
ENERGY_ZEROS = {
    "vacuum": "The band edges count from the vacuum level.",
    "mean potential": (
        "The band edges count from the mean electrostatic potential, as in pw.x. That zero moves with the structure, "
        "so only differences of edges can be compared with experiment."
    ),
}
_FORMULA_SIGNS = ("=", "+", "-", "@")


def _edges(levels: Results | ChannelResult, suffix: str) -> Row:
    row: Row = {}
    for method, spectrum in spectra_of(levels).items():
        top, gap = spectrum.vbm_ev, spectrum.gap_ev
        bottom = None if top is None or gap is None else top + gap
        values = {"gap": gap, "direct_gap": spectrum.direct_gap_ev, "vbm": top, "cbm": bottom}
        row |= {f"{method}_{name}{suffix}_ev": value for name, value in values.items()}
    return row


def gaps_and_edges(results: Results) -> Row:
    """The gaps and the band edges of each method in eV, and those of each spin of a magnet whose spins differ."""
    row = _edges(results, "")
    for spin, levels in distinct_spins(results).items():
        row |= _edges(levels, f"_{spin}")
    return row


def row_of(results: Results) -> Row:
    """The main findings of one calculation."""
    settings, ki = results.input, results.ki
    has_vacuum = settings["screening"]["coulomb"] in ("layer", "martyna-tuckerman")
    epsilon = results.dielectric.eps_inf if results.dielectric else None
    return {
        "formula": results.formula,
        "space_group": results.space_group,
        "functional": results.dft.functional,
        "ecutwfc_ry": settings["dft"]["ecutwfc_ry"],
        "kmesh": mesh_text(settings["kmesh"]).replace("×", "x"),
        **gaps_and_edges(results),
        "energy_zero": "vacuum" if has_vacuum else "mean potential",
        "ki_gap_is_direct": ki.direct if ki else None,
        "ki_gap_uncertainty_ev": ki.gap_uncertainty_ev if ki else None,
        "recommended_gap_ev": results.recommended.gap_ev if results.recommended else None,
        "mean_eps_inf": None if epsilon is None else float(epsilon.trace() / 3),
        "total_energy_ry": results.dft.total_energy_ry,
        "seconds": results.seconds.get("total"),
        "warnings": list(results.warnings),
    }


def with_same_columns(rows: Sequence[Row]) -> list[Row]:
    """The rows, each with the columns of all. A column that earlier rows lack goes after the one it follows."""
    columns: list[str] = []
    for row in rows:
        place = 0
        for name in row:
            if name not in columns:
                columns.insert(place, name)
            place = columns.index(name) + 1
    return [{name: row.get(name) for name in columns} for row in rows]


def _csv_cell(value: Any) -> Any:
    """A spreadsheet would run text that starts like a formula. An apostrophe in front keeps it text."""
    text = " ".join(value) if isinstance(value, list) else value
    if isinstance(text, str) and (text.lstrip().startswith(_FORMULA_SIGNS) or text.startswith(("\t", "\r"))):
        return "'" + text
    return text


def csv_text(rows: Sequence[Row]) -> str:
    """Rows that have the same columns, under a line with the names of those."""
    if not rows:
        return ""
    writer = csv.writer(buffer := io.StringIO())
    writer.writerow(map(_csv_cell, rows[0]))
    writer.writerows(map(_csv_cell, row.values()) for row in rows)
    return buffer.getvalue()


def text_table(rows: Iterable[Row], columns: Mapping[str, tuple[str, str]]) -> list[list[str]]:
    """The cells for `aligned`. `columns` gives the heading and the format of each key. Empty columns are left out."""
    rows = list(rows)
    shown = {key: style for key, style in columns.items() if any(row.get(key) is not None for row in rows)}
    cells = [
        ["–" if row.get(key) is None else format(row[key], spec) for key, (_, spec) in shown.items()] for row in rows
    ]
    return [[heading for heading, _ in shown.values()], *cells]
