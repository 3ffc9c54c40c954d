"""How far the method itself may be from experiment. Everything is in eV."""

from typing import NamedTuple

# Two of three errors are smaller than these: in benchmarks/wide.csv for accurate solids, and else in gaps.csv.
METHOD_ERRORS = {
    "solid": {"paper": 0.68, "whole": 0.38, "accurate": 0.31},
    "molecule": {"paper": 0.21, "whole": 0.21, "accurate": 0.21},
}
LARGE_BAR = 0.5  # beyond which a bar that knows the material is worth a warning


class Calibration(NamedTuple):
    """The accurate method's error in one crystal. benchmarks/bars.py fits the first two numbers."""

    floor: float
    per_distance: float
    per_localisation: float = 0.25  # not fitted

    def terms(self, tuned_distance: float, localisation: float) -> tuple[float, float, float]:
        """They add in quadrature."""
        return self.floor, self.per_distance * abs(tuned_distance), self.per_localisation * abs(localisation)


CALIBRATION = Calibration(floor=0.21, per_distance=0.55)
