"""Fortran namelists and the cards that follow them, as people write them."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from minikcw.errors import InputError
from minikcw.io import fortran
from minikcw.io.text import read_text

_QUOTED = r"""'[^'\n]*'|"[^"\n]*\""""
_COMMENT = re.compile(rf"({_QUOTED})|[!#].*")
_NAMELIST = re.compile(rf"""(?is)&(?!end)(\w+)((?:{_QUOTED}|[^'"/&])*+)(?:/|&end)""")
_KEY = re.compile(rf"({_QUOTED})|\b([A-Za-z]\w{{0,60}}\s*(?:\([\d\s,]{{1,20}}\))?)\s*=")
_CARDS = (
    "atomic_species", "atomic_positions", "k_points", "cell_parameters", "occupations", "constraints",
    "atomic_velocities", "atomic_forces", "additional_k_points", "solvents", "hubbard",
)  # fmt: skip


@dataclass(frozen=True)
class Card:
    option: str
    rows: list[list[str]]


@dataclass(frozen=True)
class NamelistFile:
    """Names are in lower case, and array elements are keys such as "celldm(1)"."""

    path: Path
    namelists: dict[str, dict[str, Any]]
    cards: dict[str, Card]

    def get(self, key: str, default: Any) -> Any:
        """The value of a key in whichever namelist has it. It must be of the same kind as the default."""
        value = next((values[key] for values in self.namelists.values() if key in values), default)
        if type(value) is not type(default) and not (isinstance(default, float) and type(value) is int):
            raise self.error(f"{key} = {str(value)[:40]} is not a valid value. Correct it")
        return value

    def word(self, key: str, default: str) -> str:
        return str(self.get(key, default)).strip().lower()

    def error(self, message: str) -> InputError:
        return InputError(f"In {self.path}: {message}.")

    def unsupported(self, setting: str, meaning: str) -> InputError:
        return self.error(f"{setting} asks for {meaning}, which minikcw does not have. Give a run without it")


def _value(text: str) -> Any:
    if text[0] in "'\"":
        return text[1:-1]
    if re.fullmatch(r"(?i)\.?(t|f|true|false)\.?", text):
        return fortran.logical(text)
    try:
        return int(text) if re.fullmatch(r"[+-]?\d{1,15}", text) else fortran.number(text)
    except ValueError:
        return text


def _assignments(body: str) -> dict[str, Any]:
    keys = [match for match in _KEY.finditer(body) if match[2]]
    values = {}
    for key, end in zip(keys, [*(key.start() for key in keys[1:]), len(body)], strict=False):
        name = re.sub(r"\s", "", key[2]).lower()
        items = [_value(item) for item in re.findall(rf"{_QUOTED}|[^\s,;]+", body[key.end() : end])]
        if len(items) == 1 and name != "celldm":
            values[name] = items[0]
        else:  # several values fill an array
            array = re.fullmatch(r"(\w+)(?:\((\d+)\))?.*", name)
            assert array
            values |= {f"{array[1]}({i})": item for i, item in enumerate(items, int(array[2] or 1))}
    return values


def read_namelists(path: Path) -> NamelistFile:
    text = _COMMENT.sub(lambda match: match[1] or "", read_text(path))
    namelists = {match[1].lower(): _assignments(match[2]) for match in _NAMELIST.finditer(text)}
    cards: dict[str, Card] = {}
    rows: list[list[str]] = []
    for line in _NAMELIST.sub("", text).splitlines():
        words = re.sub(r"[(){}]", " ", line).lower().split()
        if words and words[0] in _CARDS:
            cards[words[0]] = Card("".join(words[1:2]), rows := [])
        elif line.lstrip().startswith("&"):
            raise InputError(
                f"In {path}: the namelist {line.split()[0][:20]} has an open quote or no closing /. Correct it."
            )
        elif words:
            rows.append(line.replace(",", " ").split())
    return NamelistFile(path, namelists, cards)
