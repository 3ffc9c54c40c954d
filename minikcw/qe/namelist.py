"""Fortran namelists, through f90nml, and the cards that follow them."""

import contextlib
import io
import math
import re
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import f90nml

from minikcw.errors import InputError
from minikcw.io.text import read_text
from minikcw.qe.keys import UNREAD, Keys, lacks, union

_QUOTED = r"""'[^'\n]*'|"[^"\n]*\""""
_COMMENT = re.compile(rf"({_QUOTED})|[!#].*")
_NAMELIST = re.compile(rf"""(?is)&(?!end)(\w+)((?:{_QUOTED}|[^'"/&])*+)(?:/|&end)""")
_KEY = re.compile(rf"({_QUOTED})|\b([A-Za-z][\w%]{{0,60}})\s*(?:\(([-\d\s,:]{{1,30}})\))?\s*=")
_HUGE = re.compile(r"\d{4,}\s*\*")  # a repeat count that no array of these programs needs
_CARDS = (
    "atomic_species", "atomic_positions", "k_points", "cell_parameters", "occupations", "constraints",
    "atomic_velocities", "atomic_forces", "additional_k_points", "solvents", "hubbard",
)  # fmt: skip
# As in pw.x, an option counts wherever it stands in the card's line.
_OPTION = re.compile(r"crystal_sg|(?:crystal|tpiba)(?:_[bc])?|automatic|gamma|angstrom|bohr|alat")


@dataclass(frozen=True)
class Card:
    heading: str  # what follows the name, without brackets
    rows: list[list[str]]

    @property
    def option(self) -> str:
        return found[0] if (found := _OPTION.search(self.heading)) else self.heading


@dataclass(frozen=True)
class NamelistFile:
    """Names are in lower case, and array elements are keys such as "celldm(1)"."""

    path: Path
    namelists: dict[str, dict[str, Any]]
    cards: dict[str, Card]

    def _given(self, key: str, default: Any) -> Any:
        return next((values[key] for values in self.namelists.values() if key in values), default)

    def get(self, key: str, default: Any) -> Any:
        """The value of a key in whichever namelist has it. It must be of the same kind as the default."""
        value = self._given(key, default)
        if type(value) is not type(default) and not (isinstance(default, float) and type(value) is int):
            raise self.error(f"{key} = {str(value)[:40]} is not a valid value. Correct it")
        return value

    def text(self, key: str, default: str) -> str:
        return str(self._given(key, default)).strip()

    def word(self, key: str, default: str) -> str:
        return self.text(key, default).lower()

    def error(self, message: str) -> InputError:
        return InputError(f"In {self.path}: {message}.")

    def unsupported(self, setting: str, meaning: str) -> InputError:
        return self.error(lacks(setting, meaning))

    def check_keys(self, tables: Mapping[str, Keys]) -> None:
        """A key may stand in any of the program's namelists, since they have moved between versions."""
        read = (values for name, values in self.namelists.items() if tables.get(name) is not UNREAD)
        if refusal := union(tables).refusal({key: value for values in read for key, value in values.items()}):
            raise self.error(refusal)


def _values(text: str) -> list[Any]:
    """What stands between an = and the next key. None is an element that is left as it was."""
    if _HUGE.search(re.sub(_QUOTED, "", text)):
        raise ValueError("too many values")
    plain = re.sub(rf"({_QUOTED})|;", lambda match: match[1] or ",", text).strip().rstrip(", \t\n")
    with warnings.catch_warnings(action="error"), contextlib.redirect_stdout(io.StringIO()):
        value = f90nml.reads(f"&group key = {plain}\n/")["group"]
    if list(value) != ["key"]:
        raise ValueError("no plain values")
    items = value["key"] if isinstance(value["key"], list) else [value["key"]]
    if any(isinstance(item, float) and not math.isfinite(item) for item in items):
        raise ValueError("no finite number")
    return [{".true": True, ".false": False}.get(str(item).lower(), item) for item in items]


def _elements(name: str, section: str | None, values: list[Any]) -> Iterator[tuple[str, Any]]:
    """Several values fill an array from the given element on, as gfortran lets them."""
    if section is None and len(values) == 1 and name != "celldm":
        yield name, values[0]
        return
    first, *others = re.sub(r"\s", "", section or "").split(",")
    start, _, step = [*first.split(":"), "", ""][:3]
    for i, value in enumerate(values):
        yield f"{name}({','.join([str(int(start or 1) + i * int(step or 1)), *others])})", value


def _assignments(path: Path, body: str) -> dict[str, Any]:
    """f90nml gets one key at a time: it has no errors of its own, and would allocate whatever an index asks for."""
    keys = [match for match in _KEY.finditer(body) if match[2]]
    if stray := body[: keys[0].start() if keys else None].strip(", \t\n"):
        raise InputError(f"In {path}: {stray[:40]!r} should be a key = a value. Correct it.")
    found: dict[str, Any] = {}
    for key, end in zip(keys, [*(key.start() for key in keys[1:]), len(body)], strict=False):
        try:
            found |= {
                k: v for k, v in _elements(key[2].lower(), key[3], _values(body[key.end() : end])) if v is not None
            }
        except Exception:
            given = " ".join(body[key.start() : end].split())[:60]
            raise InputError(f"In {path}: {given!r} is no valid assignment. Correct it.") from None
    return found


def read_namelists(path: Path) -> NamelistFile:
    """Of a namelist that is given twice the first counts, as in Fortran."""
    text = _COMMENT.sub(lambda match: match[1] or "", read_text(path))
    groups = list(_NAMELIST.finditer(text))
    namelists = {match[1].lower(): _assignments(path, match[2]) for match in reversed(groups)}
    cards: dict[str, Card] = {}
    rows: list[list[str]] = []
    for line in _NAMELIST.sub("", text).splitlines():
        words = re.sub(r"[(){}]", " ", line).lower().split()
        if words and words[0] in _CARDS:
            cards[words[0]] = Card(" ".join(words[1:]), rows := [])
        elif line.lstrip().startswith("&"):
            raise InputError(
                f"In {path}: the namelist {line.split()[0][:20]} has an open quote or no closing /. Correct it."
            )
        elif words:
            rows.append(line.replace(",", " ").split())
    return NamelistFile(path, namelists, cards)
