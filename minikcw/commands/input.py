"""From anything that describes a calculation to `Settings`, with the structure written out and paths made absolute."""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from minikcw.errors import InputError
from minikcw.io.pseudo_table import bundled
from minikcw.io.settings import Settings, merged, parse_settings
from minikcw.io.text import parse_json, read_text, syntax_error

# These keys of [dft] may be given without their section, as `run(…, ecutwfc_ry=40)`.
_DFT_SHORTHANDS = (
    "functional",
    "ecutwfc_ry",
    "scf_kmesh",
    "num_bands",
    "pseudo_dir",
    "spin_orbit",
    "total_magnetization",
)


def load_settings(source: Any, **changes: Any) -> Settings:
    """`source` is a path, an `ase.Atoms`, a dictionary with the input's keys, or `Settings`."""
    changes = {key: value for key, value in changes.items() if value is not None}
    shorthands = {key: changes.pop(key) for key in _DFT_SHORTHANDS if key in changes}
    if "pseudo_dir" in shorthands:
        shorthands["pseudo_dir"] = str(Path(shorthands["pseudo_dir"]).absolute())
    if "order" in changes:
        changes["ki"] = {**changes.get("ki", {}), "order": changes.pop("order")}
    folder, name = Path(), "the input"
    if isinstance(source, Settings):
        data = source.model_dump()
    elif isinstance(source, Mapping):
        data = dict(source)
    elif isinstance(source, str | os.PathLike):
        path = _find(source)
        data, folder, name = _read(path), path.parent, str(path)
    elif hasattr(source, "get_chemical_symbols"):
        data = _from_atoms(source)
    else:
        raise InputError(f"Cannot run a {type(source).__name__}. Give a path, an ase.Atoms or a dictionary.")
    settings = parse_settings(merged(merged(data, changes), {"dft": shorthands} if shorthands else {}), name)

    if settings.structure.file:
        found = _read_structure(folder / settings.structure.file)
        given = merged(found, settings.model_dump(exclude_none=True))
        if settings.structure.magnetic_moments is not None or settings.structure.charge is not None:
            given["dft"]["total_magnetization"] = settings.dft.total_magnetization  # the file's was for another state
        settings = parse_settings(merged(given, {"structure": {"file": None}}), name)
    if settings.dft.pseudo_dir is not None or settings.dft.pseudo_files:
        pseudo_dir = folder / os.path.expanduser(settings.dft.pseudo_dir or "")
        settings = settings.updated(dft={"pseudo_dir": str(pseudo_dir.absolute())})
    return settings


def _find(source: str | os.PathLike[str]) -> Path:
    """The path itself, or the bundled example for `example:NAME`."""
    if not str(source).startswith("example:"):
        return Path(source)
    folder = bundled("examples")
    examples = {path.name: path for path in sorted([*folder.glob("*.toml"), *folder.glob("structures/*")])}
    if (name := str(source).removeprefix("example:")) not in examples:
        raise InputError(f"There is no bundled example {name!r}. Choose one of {', '.join(examples)}.")
    return examples[name]


def _read(path: Path) -> dict[str, Any]:
    """The kind of file is told from its content where the name does not say."""
    text = read_text(path)
    if not text.strip():
        raise InputError(f"{path} is empty. Give a file that holds a structure.")
    if path.suffix.lower() == ".toml" or re.search(r"(?im)^[ \t]*\[structure\]", text):
        try:
            return tomllib.loads(text)
        except (ValueError, RecursionError) as error:
            line = re.search(r"at line (\d+)", str(error))
            raise syntax_error(path, "TOML", text, int(line[1]) if line else None) from None
    if re.search(r"(?im)^[ \t]*&system\b", text):
        from minikcw.qe.pw_input import read_pw_input

        return read_pw_input(path).settings()
    if text.lstrip().startswith("{") and {"atoms", "workflow"} & set(map(str.lower, parse_json(text, path))):
        from minikcw.qe.koopmans_json import read_koopmans_json

        return read_koopmans_json(path)
    return _read_structure(path)


def _read_structure(path: Path) -> dict[str, Any]:
    from minikcw.io.structures import read_atoms  # ASE is slow to import, and many inputs do without it

    return _from_atoms(read_atoms(path))


def _from_atoms(atoms: Any) -> dict[str, Any]:
    from minikcw.io.structures import describe_atoms, spin_state

    structure, is_molecule = describe_atoms(atoms)
    state, dft = spin_state(atoms)
    return {
        "structure": structure | state,
        "dft": dft,
        "screening": {"coulomb": "martyna-tuckerman"} if is_molecule else {},
    }
