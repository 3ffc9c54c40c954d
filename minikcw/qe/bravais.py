"""The lattice vectors of pw.x's `ibrav`, as its input description defines them."""

from collections.abc import Sequence
from math import sqrt

import numpy as np

from minikcw.units import Array


def bravais_cell(ibrav: int, celldm: Sequence[float]) -> Array:
    """In the unit of celldm(1). Raises ValueError for an unknown `ibrav` or impossible angles."""
    a, b, c, cos4, cos5, cos6 = celldm
    sin4, sin5, sin6 = (sqrt(1 - cosine**2) for cosine in (cos4, cos5, cos6))
    rows: Sequence[Sequence[float]]
    if ibrav in (5, -5):
        tx, ty, tz = sqrt((1 - cos4) / 2), sqrt((1 - cos4) / 6), sqrt((1 + 2 * cos4) / 3)
        u, v = (tz - 2 * sqrt(2) * ty) / sqrt(3), (tz + sqrt(2) * ty) / sqrt(3)
        rows = [(tx, -ty, tz), (0, 2 * ty, tz), (-tx, -ty, tz)] if ibrav == 5 else [(u, v, v), (v, u, v), (v, v, u)]
    elif ibrav == 14:
        height = sqrt(1 + 2 * cos4 * cos5 * cos6 - cos4**2 - cos5**2 - cos6**2)
        rows = [(1, 0, 0), (b * cos6, b * sin6, 0), (c * cos5, c * (cos4 - cos5 * cos6) / sin6, c * height / sin6)]
    else:
        x, y, z = 0.5, b / 2, c / 2
        table: dict[int, Sequence[Sequence[float]]] = {
            1: [(1, 0, 0), (0, 1, 0), (0, 0, 1)],
            2: [(-x, 0, x), (0, x, x), (-x, x, 0)],
            3: [(x, x, x), (-x, x, x), (-x, -x, x)],
            -3: [(-x, x, x), (x, -x, x), (x, x, -x)],
            4: [(1, 0, 0), (-x, sqrt(3) / 2, 0), (0, 0, c)],
            6: [(1, 0, 0), (0, 1, 0), (0, 0, c)],
            7: [(x, -x, z), (x, x, z), (-x, -x, z)],
            8: [(1, 0, 0), (0, b, 0), (0, 0, c)],
            9: [(x, y, 0), (-x, y, 0), (0, 0, c)],
            -9: [(x, -y, 0), (x, y, 0), (0, 0, c)],
            91: [(1, 0, 0), (0, y, -z), (0, y, z)],
            10: [(x, 0, z), (x, y, 0), (0, y, z)],
            11: [(x, y, z), (-x, y, z), (-x, -y, z)],
            12: [(1, 0, 0), (b * cos4, b * sin4, 0), (0, 0, c)],
            -12: [(1, 0, 0), (0, b, 0), (c * cos5, 0, c * sin5)],
            13: [(x, 0, -z), (b * cos4, b * sin4, 0), (x, 0, z)],
            -13: [(x, y, 0), (-x, y, 0), (c * cos5, 0, c * sin5)],
        }
        if ibrav not in table:
            raise ValueError(f"there is no ibrav = {ibrav}")
        rows = table[ibrav]
    return a * np.array(rows, float)
