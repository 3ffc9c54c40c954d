"""The schema of results.json. Parts that a run did not reach are None; docs/results.md describes every key."""

import json
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, PlainSerializer, PlainValidator, ValidationError

from minikcw.errors import InputError
from minikcw.io.text import parse_json, read_text
from minikcw.runtime.limits import FILE_BYTES
from minikcw.units import Array

FORMAT = 1

Numbers = Annotated[Array, PlainValidator(lambda value: np.array(value, float)), PlainSerializer(np.ndarray.tolist)]


class Record(BaseModel):
    model_config = ConfigDict(frozen=True, defer_build=True)


class Spectrum(Record):
    """The levels of one functional."""

    eigenvalues_ev: Numbers | None = None
    vbm_on_mesh_ev: float | None = None
    gap_on_mesh_ev: float | None = None
    gap_ev: float | None = None
    vbm_ev: float | None = None
    vbm_kpoint: Numbers | None = None
    cbm_kpoint: Numbers | None = None
    vbm_character: str | None = None
    cbm_character: str | None = None
    direct: bool | None = None
    direct_gap_ev: float | None = None
    direct_gap_kpoint: Numbers | None = None
    hole_masses_me: Numbers | None = None
    hole_mass_axes: Numbers | None = None
    electron_masses_me: Numbers | None = None
    electron_mass_axes: Numbers | None = None
    ionisation_energies_ev: Numbers | None = None
    electron_affinities_ev: Numbers | None = None


class DftResult(Spectrum):
    functional: str
    total_energy_ry: float
    hartree_energy_ry: float
    xc_energy_ry: float
    ewald_energy_ry: float
    lowdin_electrons: Numbers | None = None
    hubbard_energy_ry: float | None = None
    gap_shift_ev: dict[str, float] | None = None
    fft_grid: tuple[int, int, int]
    scf_accuracy_ry: Numbers
    magnetic_moments: Numbers | None = None
    absolute_magnetization: float | None = None
    vacuum_levels_ev: Numbers | None = None


class HybridResult(Spectrum):
    functional: str
    total_energy_ry: float
    short_range_fraction: float
    long_range_fraction: float
    qmesh: tuple[int, int, int]
    scf_accuracy_ry: Numbers


class OtherLevels(Record):
    """What the order that was not asked for gives."""

    gap_on_mesh_ev: float | None = None
    gap_ev: float | None = None
    ionisation_energies_ev: Numbers | None = None


class UncertaintyParts(Record):
    mesh: float
    cutoff: float
    eps_inf: float
    orbitals: float | None = None
    start: float | None = None
    numerical: float
    tuned_distance: float | None = None
    localisation: float | None = None
    method: float


class KiResult(Spectrum):
    degeneracy_splitting_ev: float
    total_energy_ry: float | None = None
    minimisation_ry: Numbers | None = None
    pederson_error_ev: float | None = None
    gap_uncertainty_ev: float | None = None
    gap_uncertainty_parts_ev: UncertaintyParts | None = None
    second_order: OtherLevels | None = None
    full_order: OtherLevels | None = None


class Recommendation(Record):
    gap_ev: float
    tuned_gap_ev: float
    rule: str


class DielectricResult(Record):
    eps_inf: Numbers | None = None
    polarisability_angstrom: Numbers | None = None
    peak_share: float | None = None
    refined_eps_inf: Numbers | None = None


class BlockResult(Record):
    bands: tuple[int, int]
    num_orbitals: int
    occupied: bool
    spin: str | None = None
    omega_i_angstrom2: float
    omega_angstrom2: float
    disentanglement_angstrom2: Numbers
    localisation_angstrom2: Numbers
    frozen_max_ev: float | None = None
    dft_mean_ev: float | None = None
    ki_mean_ev: float | None = None
    dft_width_ev: float | None = None
    ki_width_ev: float | None = None
    corrections_mean_ev: dict[str, float] | None = None
    corrections_width_ev: dict[str, float] | None = None


class OtherScreening(Record):
    unrelaxed_ev: float
    relaxed_ev: float
    alpha: float


class OrbitalResult(Record):
    block: int
    occupied: bool
    spin: str | None = None
    centre_angstrom: Numbers
    spread_angstrom2: float
    site: str
    character: str
    imaginary_fraction: float
    same_as: int | None = None
    self_hartree_ev: float | None = None
    self_xc_ev: float | None = None
    unrelaxed_ev: float | None = None
    relaxed_ev: float | None = None
    alpha: float | None = None
    frozen_difference_ev: float | None = None
    second_order: OtherScreening | None = None
    full_order: OtherScreening | None = None


class ScreeningResult(Record):
    iterations: list[int]
    supercell: tuple[int, int, int] | None = None


class BandsResult(Record):
    kpoints: Numbers
    distances_per_angstrom: Numbers
    labels: list[tuple[int, str]]
    special_points: dict[str, Numbers]
    dft_ev: Numbers
    ki_ev: Numbers
    corrections_ev: dict[str, Numbers] | None = None
    interpolation_error_ev: float
    interpolation_error_near_gap_ev: float
    wall_error_ev: float | None = None

    @property
    def by_method(self) -> dict[str, Array]:
        return {"dft": self.dft_ev, "ki": self.ki_ev} | (self.corrections_ev or {})


class DosResult(Record):
    energies_ev: Numbers
    dft_per_ev: Numbers
    ki_per_ev: Numbers
    corrections_per_ev: dict[str, Numbers] | None = None

    @property
    def by_method(self) -> dict[str, Array]:
        return {"dft": self.dft_per_ev, "ki": self.ki_per_ev} | (self.corrections_per_ev or {})


class ProjectionsResult(Record):
    shells: list[str]
    bands: dict[str, Numbers]
    dos_per_ev: dict[str, Numbers] | None = None


class ModelResult(Record):
    kmesh: dict[str, tuple[int, int, int]]
    error_ev: dict[str, float]


def spectra_of(levels: "ChannelResult | Results") -> dict[str, Spectrum]:
    """The levels of each method that the run has reached, by its name."""
    found = {"dft": levels.dft, "ki": levels.ki, "hybrid": levels.hybrid} | (levels.corrections or {})
    return {name: spectrum for name, spectrum in found.items() if spectrum}


class ChannelResult(Record):
    """One spin of a magnet."""

    dft: Spectrum
    ki: KiResult | None = None
    hybrid: Spectrum | None = None
    corrections: dict[str, Spectrum] | None = None
    bands: BandsResult | None = None
    dos: DosResult | None = None
    projections: ProjectionsResult | None = None
    tight_binding: ModelResult | None = None


class Results(Record):
    format: int = FORMAT
    formula: str
    space_group: str
    warnings: list[str] = []
    notes: list[str] = []
    seconds: dict[str, float]
    peak_memory_mb: float
    reused: list[str]
    versions: dict[str, str]
    pseudopotential_sha256: dict[str, str]
    input: dict[str, Any]
    kpoints: Numbers
    dft: DftResult
    dielectric: DielectricResult | None = None
    blocks: list[BlockResult] = []
    orbitals: list[OrbitalResult] = []
    screening: ScreeningResult | None = None
    ki: KiResult | None = None
    hybrid: HybridResult | None = None
    recommended: Recommendation | None = None
    corrections: dict[str, Spectrum] | None = None
    bands: BandsResult | None = None
    dos: DosResult | None = None
    projections: ProjectionsResult | None = None
    tight_binding: ModelResult | None = None
    spins: dict[str, ChannelResult] | None = None

    def to_dict(self) -> dict[str, Any]:
        return self.model_dump(mode="json", exclude_none=True)

    def to_json(self) -> str:
        """One line per key down to the second level, so that the file can be read and compared by eye."""

        def lines(value: Any, depth: int) -> str:
            indent = "\n" + " " * (depth + 1)
            if isinstance(value, dict) and value and depth < 2:
                members = (f"{indent}{json.dumps(key)}: {lines(item, depth + 1)}" for key, item in value.items())
                return "{" + ",".join(members) + indent[:-1] + "}"
            if isinstance(value, list) and value and isinstance(value[0], dict):
                return "[" + ",".join(indent + json.dumps(item) for item in value) + indent[:-1] + "]"
            return json.dumps(value)

        return lines(self.to_dict(), 0) + "\n"

    @classmethod
    def load(cls, path: str | Path) -> Self:
        """Read a results.json, or the one in a folder."""
        try:
            return cls.model_validate(read_results(Path(path)))
        except (ValidationError, TypeError) as error:
            key = ".".join(map(str, error.errors()[0]["loc"]))[:80] if isinstance(error, ValidationError) else "a key"
            raise InputError(f"{path} is not a complete minikcw result: {key} is missing or damaged.") from None


def channels_of(results: Results) -> "dict[str, ChannelResult | Results]":
    """Each spin of a magnet by its name, or else the results themselves, with an empty name."""
    return {**results.spins} if results.spins else {"": results}


def read_results(path: Path) -> dict[str, Any]:
    """The content of a results.json, or of any file that holds a part of one."""
    path = path / "results.json" if path.is_dir() else path
    data = parse_json(read_text(path, 4 * FILE_BYTES), path)
    if not isinstance(data, dict):
        raise InputError(f"{path} does not hold results. Give a results.json written by minikcw.")
    if data.get("format", FORMAT) != FORMAT:
        raise InputError(f"{path} has format {data['format']!r}, and this version reads {FORMAT}. Upgrade minikcw.")
    return data
