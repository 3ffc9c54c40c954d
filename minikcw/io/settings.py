"""The schema of the input. `None` means "choose for me"; docs/input.md describes every key."""

import difflib
import re
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self, get_args

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from minikcw.crystal.structure import Structure
from minikcw.errors import InputError
from minikcw.runtime import limits
from minikcw.units import BOHR_ANGSTROM


def _lower(value: Any) -> Any:
    return value.strip().lower() if isinstance(value, str) else value


def _capitalised(value: Any) -> Any:
    return value.strip().capitalize() if isinstance(value, str) else value


def _shell(value: Any) -> Any:
    if not isinstance(value, str) or not re.fullmatch(r"[A-Za-z]{1,2}-\w\w", value.strip()):
        raise ValueError('name a shell by its element and its orbital, such as "Ni-3d"')
    return value.strip().capitalize()


def _collinear(value: Any) -> Any:
    if isinstance(value, list | tuple):
        raise ValueError("minikcw has no non-collinear magnets. Give one number for each atom")
    return value


AnyCase = BeforeValidator(_lower)
Symbol = Annotated[str, BeforeValidator(_capitalised)]
Shell = Annotated[str, BeforeValidator(_shell)]
Number = Annotated[float, Field(gt=-1e6, lt=1e6)]
Moment = Annotated[float, BeforeValidator(_collinear), Field(ge=-20, le=20)]
Vector = tuple[Number, Number, Number]
Matrix = tuple[Vector, Vector, Vector]
MeshSide = Annotated[int, Field(ge=1, le=limits.MESH_SIDE)]
Mesh = tuple[MeshSide, MeshSide, MeshSide]
Shift = tuple[Literal[0, 1], Literal[0, 1], Literal[0, 1]]
Band = Annotated[int, Field(ge=1, le=limits.BANDS)]
Iterations = Annotated[int, Field(ge=1, le=10**6)]
GridSide = Annotated[int, Field(ge=1, le=2048)]
Quality = Literal["quick", "normal", "precise"]

# The defaults that each method changes.
LESS_SCREENING = ("share_work", "sketch_response", "sketch_relaxation", "sketch_dielectric", "sketch_potentials")
METHODS: dict[str, dict[str, dict[str, Any]]] = {
    "paper": {},
    "accurate": {
        "structure": {"box": "fitted"},
        "dft": {"functional": "pbe", "open_gap": "auto"},
        "wannier": {"energy_weight": 3.26},
        "screening": {"refine_eps": True, **dict.fromkeys(LESS_SCREENING, True)},
        "ki": {"order": "full"},
    },
}
# The bundled fully relativistic table and the tuned hybrid are for PBE, with which second order fails.
WITH_PBE = {"dft": {"functional": "pbe"}, "ki": {"order": "full"}}
WITH_TUNED = {"dft": {"open_gap": "auto"}}
# KIPZ localises the occupied orbitals wholly, so their α must be those of such orbitals. It may break their symmetry.
WITH_KIPZ = {"wannier": {"weighted": "empty"}, "ki": {"symmetrize": True}}


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _plain_values(cls, data: Any) -> Any:
        """Keys may have any letter case, and values may be NumPy arrays."""
        if not isinstance(data, Mapping):
            return data
        return {_lower(key): value.tolist() if isinstance(value, np.ndarray) else value for key, value in data.items()}


class StructureSettings(Section):
    file: str | None = None
    cell_angstrom: Matrix | None = None
    symbols: Annotated[list[Symbol], Field(min_length=1, max_length=limits.ATOMS)] | None = None
    fractional: Annotated[list[Vector], Field(max_length=limits.ATOMS)] | None = None
    primitive: bool | None = None
    box: Annotated[Literal["cubic", "fitted"], AnyCase] = "cubic"
    symmetry_angstrom: Annotated[float, Field(ge=0, le=0.3)] | None = None
    parent_angstrom: Annotated[float, Field(ge=0, le=0.3)] = 0.1
    magnetic_moments: Annotated[list[Moment], Field(max_length=limits.ATOMS)] | None = None
    charge: Annotated[int, Field(ge=-20, le=20)] | None = None

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        inline = [value is not None for value in (self.cell_angstrom, self.symbols, self.fractional)]
        if any(inline) if self.file else not all(inline):
            raise ValueError("give either file, or all of cell_angstrom, symbols and fractional")
        if len(self.symbols or ()) != len(self.fractional or ()):
            raise ValueError("symbols and fractional must have one entry for each atom")
        return self

    def in_bohr(self) -> Structure:
        cell, moments = np.array(self.cell_angstrom) / BOHR_ANGSTROM, tuple(self.magnetic_moments or ())
        return Structure(cell, tuple(self.symbols or ()), np.array(self.fractional), moments)


class FillingSettings(Section):
    atom: Annotated[int, Field(ge=1)]
    spin: Annotated[Literal["up", "down"], AnyCase]
    orbitals: Annotated[list[Annotated[list[Number], Field(max_length=7)]], Field(min_length=1, max_length=7)]


class DftSettings(Section):
    functional: Annotated[Literal["lda", "pbe", "pbesol"], AnyCase] = "lda"
    ecutwfc_ry: Annotated[float, Field(ge=2, le=limits.ECUTWFC_RY)] | None = None
    ecutrho_ry: Annotated[float, Field(ge=8, le=4 * limits.ECUTWFC_RY)] | None = None
    scf_kmesh: Mesh | None = None
    scf_kshift: Shift | Annotated[list[Shift], Field(min_length=1, max_length=8)] | None = None
    scf_kpoints: (
        Annotated[
            list[tuple[Number, Number, Number, Annotated[float, Field(gt=0)]]],
            Field(min_length=1, max_length=limits.KPOINTS),
        ]
        | None
    ) = None
    scf_stars: bool = True
    num_bands: Band | tuple[Band, Band] | None = None
    total_magnetization: Annotated[int, Field(ge=-limits.BANDS, le=limits.BANDS)] | None = None
    spin_orbit: bool = False
    hubbard_u_ev: Annotated[dict[Shell, Annotated[float, Field(ge=-30, le=30)]] | Literal["auto"] | None, AnyCase] = (
        None
    )
    hubbard_fillings: Annotated[list[FillingSettings], Field(max_length=2 * limits.ATOMS)] | None = None
    open_gap: Annotated[bool | Literal["auto"], AnyCase] = False
    gap_shift_ev: dict[Shell, Annotated[float, Field(ge=-30, le=30)]] | None = None
    pseudo_dir: str | None = None
    pseudo_files: dict[Symbol, str] = {}
    fft_grid: tuple[GridSide, GridSide, GridSide] | None = None
    max_iterations: Iterations = 100


class BlockSettings(Section):
    bands: tuple[Band, Band]
    projections: Annotated[list[str], Field(max_length=limits.BANDS)] = []
    num_orbitals: Band | None = None
    exclude_bands: list[Band] = []
    localize: bool = True
    frozen_min_ev: Number | None = None
    frozen_max_ev: Number | None = None
    window_min_ev: Number | None = None
    window_max_ev: Number | None = None
    adapt: bool = False
    noise: bool = False
    spin: Annotated[Literal["up", "down"], AnyCase] | None = None

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if not self.band_numbers:
            raise ValueError("bands must be [first, last], with first ≤ last")
        if (
            self.frozen_max_ev is not None
            and self.window_max_ev is not None
            and self.frozen_max_ev > self.window_max_ev
        ):
            raise ValueError("frozen_max_ev must not exceed window_max_ev")
        if self.projections and self.num_orbitals:
            raise ValueError("give projections or num_orbitals, not both")
        if not self.projections and not self.localize:
            raise ValueError("localize = false keeps the projected functions, so it needs projections")
        return self

    @property
    def band_numbers(self) -> list[int]:
        return sorted(set(range(self.bands[0], self.bands[1] + 1)) - set(self.exclude_bands))


class WannierSettings(Section):
    orbitals: Annotated[Literal["wannier", "canonical", "molecular", "localised"], AnyCase] | None = None
    absolute_windows: bool = False
    max_iterations: Iterations = 5000
    interstitials: bool = True
    energy_weight: Annotated[float, Field(ge=0, le=100)] = 0.0
    weighted: Annotated[Literal["all", "empty"], AnyCase] = "all"
    blocks: list[BlockSettings] = []


class ScreeningSettings(Section):
    coulomb: Annotated[Literal["gygi-baldereschi", "none", "martyna-tuckerman", "layer"], AnyCase] | None = None
    eps_inf: Number | Matrix | None = None
    eps_kmesh: Mesh | None = None
    refine_eps: bool | None = None
    share_work: bool = False
    sketch_response: bool = False
    sketch_relaxation: bool = False
    sketch_dielectric: bool = False
    sketch_potentials: bool = False
    rpa: bool = False
    spin_channel: bool = True
    alphas: list[Number] | None = None
    tolerance: Annotated[float, Field(ge=1e-12, le=1e-3)] = 1e-5
    max_iterations: Iterations = 200

    @model_validator(mode="after")
    def _physical(self) -> Self:
        tensor = self.eps_tensor
        if tensor is not None and (np.abs(tensor - tensor.T).max() > 1e-2 or np.linalg.eigvalsh(tensor)[0] < 1 - 1e-9):
            raise ValueError("eps_inf must be a number of at least 1, or a symmetric tensor with such eigenvalues")
        return self

    @property
    def eps_tensor(self) -> np.ndarray | None:
        if self.eps_inf is None:
            return None
        return np.array(self.eps_inf) if np.ndim(self.eps_inf) else np.eye(3) * self.eps_inf


class KiSettings(Section):
    functional: Annotated[Literal["ki", "pkipz", "kipz"], AnyCase] = "ki"
    order: Annotated[Literal["second", "full"], AnyCase] = "second"
    supercell: Mesh | None = None
    hermitian: Annotated[Literal["average", "upper"], AnyCase] = "average"
    on_site_only: bool = False
    empty_potential: bool = True
    symmetrize: bool | None = None
    pz_image_term: bool = True
    break_symmetry: bool = True
    max_iterations: Iterations = 1000
    gap_only: bool = False


class HybridSettings(Section):
    functional: Annotated[Literal["hse06", "pbe0", "tuned"], AnyCase] | None = None
    qmesh: Mesh | None = None
    ecutfock_ry: Annotated[float, Field(ge=2, le=4 * limits.ECUTWFC_RY)] | None = None
    self_consistent: bool | None = None

    @model_validator(mode="after")
    def _named(self) -> Self:
        if not self.functional and any(value is not None for value in self.model_dump().values()):
            raise ValueError('give functional = "hse06", "pbe0" or "tuned", or remove the section')
        return self


NO_HYBRID = dict.fromkeys(HybridSettings.model_fields)


class BandsSettings(Section):
    smooth: bool = True
    kpoints: Annotated[list[Vector], Field(min_length=1, max_length=limits.KPOINTS)] | None = None
    path: Annotated[str, Field(min_length=1, max_length=200)] | None = None
    path_points: Annotated[int, Field(ge=2, le=limits.KPOINTS)] = 120
    dos_broadening_ev: Annotated[float, Field(ge=0.01, le=5)] = 0.2

    @model_validator(mode="after")
    def _one_path(self) -> Self:
        if self.kpoints and self.path:
            raise ValueError("give kpoints or path, not both")
        return self


class ShortcutSettings(Section):
    symmetry: bool = True
    time_reversal: bool = True
    empty_bands: bool = True
    single_precision: bool = True
    coarse_grid: bool = True
    supercell: bool = True
    packed_bands: bool = True
    nearby_states: bool = True
    real_states: bool = True
    sampled_q: bool = True


class OutputSettings(Section):
    report: bool = True
    orbitals: Annotated[Literal["none", "cube", "xsf"], AnyCase] = "none"
    wannier90: bool = False
    model_kmesh: Mesh | None = None


class Settings(Section):
    method: Annotated[Literal["paper", "accurate"], AnyCase] = "paper"
    quality: Annotated[Quality, AnyCase] = "normal"
    kmesh: Mesh | None = None
    structure: StructureSettings
    dft: DftSettings = Field(default_factory=DftSettings)
    wannier: WannierSettings = Field(default_factory=WannierSettings)
    screening: ScreeningSettings = Field(default_factory=ScreeningSettings)
    ki: KiSettings = Field(default_factory=KiSettings)
    hybrid: HybridSettings = Field(default_factory=HybridSettings)
    bands: BandsSettings = Field(default_factory=BandsSettings)
    shortcuts: ShortcutSettings = Field(default_factory=ShortcutSettings)
    output: OutputSettings = Field(default_factory=OutputSettings)

    @model_validator(mode="after")
    def _has_bands_to_export(self) -> Self:
        if self.ki.gap_only and self.output.wannier90:
            raise ValueError("a tight-binding model needs all bands. Remove ki.gap_only or output.wannier90")
        return self

    def updated(self, **changes: Any) -> "Settings":
        """A copy with some keys changed. A section's changes are given as a dictionary."""
        return parse_settings(merged(self.model_dump(), changes))


def merged(data: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    result = {_lower(key): value for key, value in data.items()}
    for key, value in changes.items():
        both_tables = isinstance(value, Mapping) and isinstance(result.get(key), Mapping)
        result[key] = merged(result[key], value) if both_tables else value
    return result


def schema_keys(model: type[BaseModel] = Settings, prefix: str = "") -> list[str]:
    """The dotted names of all keys and sections."""

    def models_in(annotation: Any) -> list[type[BaseModel]]:
        if isinstance(annotation, type) and issubclass(annotation, BaseModel):
            return [annotation]
        return [found for argument in get_args(annotation) for found in models_in(argument)]

    keys = []
    for name, field in model.model_fields.items():
        keys.append(prefix + name)
        for section in models_in(field.annotation):
            keys += schema_keys(section, f"{prefix}{name}.")
    return keys


def parse_settings(data: Mapping[str, Any], source: str = "the input") -> Settings:
    try:
        given = Settings.model_validate(data)
        defaults, dft = METHODS[given.method], given.dft
        if (dft.spin_orbit or given.hybrid.functional == "tuned") and not (dft.pseudo_dir or dft.pseudo_files):
            defaults = merged(defaults, WITH_PBE)
        if given.hybrid.functional == "tuned":
            defaults = merged(defaults, WITH_TUNED)
        if given.ki.functional == "kipz":
            defaults = merged(defaults, WITH_KIPZ)
        return Settings.model_validate(merged(defaults, given.model_dump(exclude_unset=True)))
    except ValidationError as error:
        problems = list(dict.fromkeys(_explain(problem) for problem in error.errors()[:20]))
        raise InputError(f"In {source}: " + " ".join(problems[:3])) from None


def _explain(problem: Mapping[str, Any]) -> str:
    names = [part for part in problem["loc"] if isinstance(part, str) and "[" not in part and "constrained" not in part]
    key = ".".join(names)[:80]
    if problem["type"] == "extra_forbidden":
        known = schema_keys()
        by_name = difflib.get_close_matches(names[-1][:80], [k.split(".")[-1] for k in known], n=1, cutoff=0.55)
        matches = [k for k in known if k.split(".")[-1] in by_name]
        best = difflib.get_close_matches(key, matches, n=1, cutoff=0)
        return f"Unknown key {key!r}. " + (f"Did you mean {best[0]!r}?" if best else "docs/input.md lists the keys.")
    if problem["type"] == "missing":
        return f"{key} has too few values." if isinstance(problem["loc"][-1], int) else f"{key} is missing: add it."
    if problem["type"] == "value_error":
        return f"{key}: {problem['ctx']['error']}.".removeprefix(": ")
    limit = " (a limit of minikcw)" if problem["type"] in ("less_than_equal", "too_long") else ""
    return f"{key} = {repr(problem['input'])[:40]}: {problem['msg'][0].lower()}{problem['msg'][1:]}{limit}."
