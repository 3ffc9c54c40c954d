"""Chemical symbols in other programs' labels."""

import re
from typing import Any

from ase.data import atomic_numbers


def element_of(label: Any) -> str:
    """The element at the start of a label such as Ga, SI1, o2- or Ow."""
    letters = re.sub(r"[^A-Za-z].*", "", str(label))[:2].capitalize()
    return letters if letters in atomic_numbers else letters[:1]
