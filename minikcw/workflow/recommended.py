"""The one gap to quote, where a run knows both KI's and the tuned hybrid's."""

from typing import Any

from minikcw.io.settings import Settings
from minikcw.workflow.error_bar import benchmarked_as


def recommendation(results: dict[str, Any], settings: Settings) -> dict[str, Any] | None:
    """The mean of the two, or the hybrid's alone beside a KI gap that is not the accurate method's.

    Without a run of the hybrid, its gap is that which the error bar finds from the two band edges.
    """
    ki = results.get("ki") or {}
    if (gap := ki.get("gap_ev")) is None:
        return None
    tuned = results.get("hybrid", {}).get("gap_ev") if settings.hybrid.functional == "tuned" else None
    if tuned is None and (distance := ki.get("gap_uncertainty_parts_ev", {}).get("tuned_distance")) is not None:
        tuned = gap - distance
    if tuned is None:
        return None
    if benchmarked_as(settings) == "accurate":
        return {"gap_ev": (gap + tuned) / 2, "tuned_gap_ev": tuned, "rule": "mean"}
    return {"gap_ev": tuned, "tuned_gap_ev": tuned, "rule": "tuned"}
