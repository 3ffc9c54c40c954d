"""The figure of wide.py: the mean errors of each family, and the error and the time of each solid."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

Series = dict[str, dict[str, float]]  # by method, and by solid
STYLES = {
    "KI": ("o", "#d62728"),
    "tuned hybrid": ("^", "#1f77b4"),
    "their mean": ("s", "#111111"),
    "HSE06": ("x", "#e0b84c"),
    "G0W0": ("+", "#b9a6d3"),
    "QPG0W0": ("1", "#8fc79a"),
    "QSGW with vertex": ("2", "#8a8a8a"),
}
LIMIT_EV = 1.25  # of the axes. Larger errors are drawn at their edge


def _by_family(axes: Axes, members: dict[str, list[str]], errors: Series) -> None:
    width = 0.8 / len(errors)
    for index, (title, found) in enumerate(errors.items()):
        sizes = ([abs(found[name]) for name in names if name in found] for names in members.values())
        heights = [np.mean(some) if some else 0 for some in sizes]
        places = np.arange(len(members)) + (index + 0.5) * width - 0.4
        axes.bar(places, heights, width, color=STYLES[title][1], label=f"{title} {heights[-1]:.2f}")
        for place, height in zip(places, heights, strict=True):
            if height > LIMIT_EV:
                axes.text(place, LIMIT_EV - 0.03, f"{height:.1f}", rotation=90, ha="center", va="top", fontsize=7)
    axes.set_xticks(range(len(members)), [f"{family} ({len(names)})" for family, names in members.items()])
    axes.set(ylim=(0, LIMIT_EV), ylabel="mean absolute error (eV)")
    axes.legend(ncols=len(errors), loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False, fontsize=9)


def _by_solid(axes: Axes, names: list[str], series: Series, limit: float = np.inf) -> None:
    for title, found in reversed(series.items()):
        values = np.clip([found.get(name, np.nan) for name in names], -limit, limit)
        axes.plot(values, STYLES[title][0], color=STYLES[title][1], markersize=4.5, fillstyle="none", label=title)


def plot(families: dict[str, str], errors: Series, seconds: Series) -> Figure:
    """`families` has the family of each solid."""
    members = {family: [name for name in families if families[name] == family] for family in families.values()}
    names = [name for some in members.values() for name in some]
    figure = Figure(figsize=(11, 8), dpi=90, layout="constrained")
    means, each, times = figure.subplots(3, height_ratios=[2, 3, 1.2])
    _by_family(means, members | {"all": names}, errors)
    _by_solid(each, names, errors, LIMIT_EV)
    _by_solid(times, names, seconds)
    each.axhline(0, color="#bbb", linewidth=1, zorder=0)
    each.legend(ncols=len(errors), reverse=True, loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False, fontsize=9)
    each.set(ylabel=f"gap − experiment (eV), cut at ±{LIMIT_EV}", xticks=[])
    times.set(ylabel="seconds on a core", yscale="log", ylim=(3, 1000))
    times.set_xticks(range(len(names)), names, rotation=90, fontsize=8)
    for axes in (each, times):
        axes.set_xlim(-0.7, len(names) - 0.3)
        for end in np.cumsum([len(some) for some in members.values()])[:-1]:
            axes.axvline(end - 0.5, color="#ddd", linewidth=1, zorder=0)
    return figure
