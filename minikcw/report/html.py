"""report.html: one file that needs no network and runs no script. All text is escaped on its way in."""

from base64 import b64encode
from collections.abc import Mapping, Sequence
from html import escape

import numpy as np

from minikcw.io.results import Results
from minikcw.io.toml_writer import to_toml
from minikcw.report import citations, summary
from minikcw.units import Array

_STYLE = """
.minikcw { font: 15px/1.45 system-ui, sans-serif; max-width: 860px; margin: 0 auto; }
.minikcw h2 { margin-top: 1.8em; border-bottom: 1px solid #ddd; font-size: 1.2em; }
.minikcw table { border-collapse: collapse; margin: 1em 0; font-variant-numeric: tabular-nums; }
.minikcw th, .minikcw td { text-align: left; padding: 3px 16px 3px 0; border-bottom: 1px solid #8883; }
.minikcw img { max-width: 100%; }
.minikcw figure { display: inline-block; vertical-align: top; width: 200px; margin: 0 10px 14px 0; font-size: 13px; }
.minikcw figure img, .minikcw svg { border: 1px solid #ddd; }
.minikcw pre { background: #f5f5f5; padding: 1em; overflow-x: auto; font-size: 13px; }
.minikcw .warning { background: #fff4d6; color: #222; border-left: 4px solid #e0a100; padding: 6px 12px; }
"""


def _tag(name: str, text: str, attributes: str = "") -> str:
    return f"<{name}{attributes}>{escape(text)}</{name}>"


def _table(table: summary.Table) -> str:
    rows = ("".join(_tag("td" if i else "th", cell) for cell in row) for i, row in enumerate(table))
    return "<table>" + "".join(f"<tr>{row}</tr>" for row in rows) + "</table>"


def _image(png: bytes, description: str) -> str:
    return f'<img alt="{escape(description)}" src="data:image/png;base64,{b64encode(png).decode()}">'


def _trace(values: Array, caption: str, logarithmic: bool = True) -> str:
    """A small line chart of how a number went with the iterations."""
    y = np.log10(np.maximum(values, 1e-14)) if logarithmic else values - 0.0
    low = y.min() if logarithmic else 0.0
    y = 92 - 84 * (y - low) / max(y.max() - low, 1e-9)
    points = " ".join(f"{a:.1f},{b:.1f}" for a, b in zip(np.linspace(8, 192, len(y)), y, strict=True))
    line = f'<polyline points="{points}" fill="none" stroke="#c0392b" stroke-width="1.5"/>'
    return f'<figure><svg width="198" height="100" role="img">{line}</svg>{_tag("figcaption", caption)}</figure>'


def _convergence(results: Results) -> str:
    accuracy = results.dft.scf_accuracy_ry
    parts = [
        _trace(accuracy, f"SCF accuracy: {accuracy[0]:.0e} to {accuracy[-1]:.0e} Ry in {len(accuracy)} iterations")
    ]
    for block in results.blocks:
        for name, history in (("Ω_I", block.disentanglement_angstrom2), ("Ω", block.localisation_angstrom2)):
            if len(history) > 2:
                caption = f"{name} of bands {block.bands[0]}–{block.bands[1]}: {history[0]:.3f} to {history[-1]:.3f} Å²"
                parts.append(_trace(np.abs(np.diff(history)), f"{caption}; change in each of {len(history) - 1} steps"))
    if results.screening and (steps := [count for count in results.screening.iterations if count]):
        caption = f"Screening: {min(steps)} to {max(steps)} steps in each of {len(steps)} tasks (linear scale)"
        parts.append(_trace(np.array(steps * (1 + (len(steps) == 1))), caption, logarithmic=False))
    if results.dielectric and (share := results.dielectric.peak_share) is not None:
        parts.append(_tag("p", f"Dielectric response: the heaviest k-point adds {share:.1%} above the average."))
    return _tag("p", "Logarithmic scales, against the iteration.") + "".join(parts)


def _head(results: Results, plot: bytes | None) -> list[str]:
    return [
        _tag("p", "; ".join([summary.headline(results), *summary.facts(results)]) + ". " + " ".join(results.notes)),
        *(_tag("p", f"Warning: {warning}", ' class="warning"') for warning in results.warnings),
        _table(summary.gap_table(results)),
        _tag("p", " ".join([*summary.what_to_quote(results), *summary.error_bar(results)])),
        _image(plot, "DFT and KI bands with the density of states") if plot else "",
    ]


def _projections(results: Results, plot: bytes) -> str:
    size = "The thickness of a stripe" if results.bands else "The length of a colour"
    text = f"{size} is the share of a level in the orthogonalised orbitals of an atomic shell."
    return "<h2>Which atoms make the levels</h2>" + _tag("p", text) + _image(plot, "Projections on the atoms")


def overview(results: Results, plot: bytes | None) -> str:
    """The short form, for Jupyter."""
    body = "".join([*_head(results, plot), _table(summary.orbital_table(results))])
    return f'<style>{_STYLE}</style><div class="minikcw">{body}</div>'


def report(results: Results, plots: Sequence[bytes], pictures: Mapping[int, bytes]) -> str:
    title = f"{summary.method_title(results, 'ki')} calculation of {results.formula}"
    figures = [
        f"<figure>{_image(pictures[n], f'Orbital {n}')}{_tag('figcaption', f'{n}: {o.site}; {o.character}')}</figure>"
        for n, _, o in summary.distinct_orbitals(results)
        if n in pictures
    ]
    timings = [["stage", "seconds"], *([stage, f"{seconds:.2f}"] for stage, seconds in results.seconds.items())]
    versions = ", ".join(f"{name} {version}" for name, version in results.versions.items())
    body = [
        _tag("h1", title),
        *_head(results, plots[0]),
        _table(summary.vacuum_table(results)),
        _table(summary.mass_table(results)),
        _table(summary.block_table(results)),
        *(_projections(results, plot) for plot in plots[1:]),
        "<h2>Orbitals</h2>",
        _table(summary.orbital_table(results)),
        _tag("p", "Cuts through each orbital's centre, red and blue for its two signs, with the atoms in that plane."),
        *figures,
        "<h2>Convergence</h2>",
        _convergence(results),
        "<h2>Timings</h2>",
        _table(timings),
        _tag("p", f"Peak memory {results.peak_memory_mb:.0f} MB. {versions}."),
        "<h2>Settings</h2>",
        _tag("pre", to_toml(results.input)),
        "<h2>What was done, and what to cite</h2>",
        _tag("p", citations.methods_paragraph(results)),
        "<ul>" + "".join(_tag("li", citation) for citation in citations.in_words(results)) + "</ul>",
    ]
    policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
    return (
        f'<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">{_tag("title", title)}'
        f'<meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}"><style>{_STYLE}</style></head>\n'
        f'<body><div class="minikcw">{"".join(body)}</div></body></html>\n'
    )
