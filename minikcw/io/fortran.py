"""Numbers and logicals as Fortran programs read and write them."""

import re

import numpy as np

from minikcw.units import Array

_D_EXPONENT = str.maketrans("dD,", "ee ")


def numbers(text: str) -> Array:
    """All the numbers in a text. Raises ValueError on anything else."""
    text = text.translate(_D_EXPONENT)
    try:
        return np.array(text.split(), float)
    except ValueError:  # a three-digit exponent loses its E (1.0-100), and a full field loses its space
        text = re.sub(r"(?<=[\d.])([+-]\d{3})(?![\d.])", r"e\1", text)
        return np.array(re.sub(r"(?<=\d)-", " -", text).split(), float)


def number(text: str) -> float:
    """One finite number. Raises ValueError otherwise."""
    values = numbers(text)
    if len(values) != 1 or not np.isfinite(values[0]):
        raise ValueError(f"{text.strip()[:40]!r} is not a number")
    return float(values[0])


def logical(text: str) -> bool:
    return text.strip().lstrip(".").lower().startswith("t")
