"""The elements that the labels of atoms may stand for, and the composition that a formula gives."""

import re
from collections.abc import Collection, Sequence

import ase
from ase.data import chemical_symbols

from minikcw.io.structures.atoms import Unreadable, closeness

ELEMENTS = {symbol: symbol for symbol in chemical_symbols[1:]} | {"D": "H"}
_WITH_HYDROGEN = {r"wat|o-?w|o-?h|h2o|hoh": "O", r"nh\d|nh$": "N"}
_TOO_CLOSE = 0.65  # of the sum of two covalent radii

Composition = dict[str, float]


def hides_hydrogen(label: str) -> str | None:
    """The heavy atom, if the label names water, a hydroxyl group or ammonium."""
    return next((element for pattern, element in _WITH_HYDROGEN.items() if re.match(pattern, label, re.I)), None)


def candidates(label: str, is_symbol: bool = False, known: Collection[str] = ()) -> list[str]:
    """Ca1 is calcium and C1 carbon, but CA may be either, unless it `is_symbol`. Elements that are `known` win."""
    if heavy := hides_hydrogen(label):
        return [heavy]
    letters = re.sub(r"[^A-Za-z].*", "", label)
    found = list(dict.fromkeys(ELEMENTS[s] for s in (letters[:2].capitalize(), letters[:1].upper()) if s in ELEMENTS))
    found = [symbol for symbol in found if symbol in known] or found
    if not found:
        raise Unreadable(f"the atom label {label[:20]!r} names no element. Start it with a chemical symbol.")
    return found[:1] if letters[1:2].islower() or (is_symbol and len(letters) == 2) else found


def ambiguous(label: str, elements: Sequence[str], remedy: str) -> Unreadable:
    return Unreadable(f"the atom label {label[:20]!r} could be {' or '.join(elements)}. {remedy}")


def element(label: str) -> str:
    """Of an atomic number, or of a symbol that may have a number after it."""
    if label.isdecimal() and 0 < int(label[:9]) < len(chemical_symbols):
        return chemical_symbols[int(label)]
    return candidates(label)[0]


def check_capitals(atoms: ase.Atoms, labels: Sequence[str]) -> None:
    """CL is chlorine, but a CA that sits among its neighbours like a carbon is no calcium."""
    doubtful = [label for label in labels if not label.isdecimal() and len(candidates(label)) > 1]
    if doubtful and closeness(atoms) < _TOO_CLOSE:
        raise ambiguous(doubtful[0], candidates(doubtful[0]), "Write the elements with their usual capitals.")


def compositions(formula: str) -> list[Composition]:
    """The ways to read a formula such as Mg (O H)2 or GA AS. None, if it is no plain formula."""
    found = []
    for text in dict.fromkeys((formula, formula.title())):
        tokens = re.findall(r"([A-Z][a-z]?|[()\[\]])\s*(\d*\.?\d+|)|(\S)", text.replace("~", ""))
        groups: list[Composition] = [{}]
        for name, count, _ in tokens:
            if name in ("(", "[") and not count:
                groups.append({})
            elif name in ELEMENTS or (name in (")", "]") and len(groups) > 1):
                for symbol, n in ({ELEMENTS[name]: 1.0} if name in ELEMENTS else groups.pop()).items():
                    groups[-1][symbol] = groups[-1].get(symbol, 0) + n * float(count or 1)
            else:
                break
        else:
            whole = {symbol: count for symbol, count in groups[0].items() if count}
            found += [whole] if len(groups) == 1 and whole else []
    return found


def formula_text(composition: Composition) -> str:
    return " ".join(f"{symbol}{count:g}" for symbol, count in sorted(composition.items()))
