"""The result as Python users get it: the content of results.json, with ways to show and export it."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from pydantic import PrivateAttr

from minikcw.errors import InputError
from minikcw.io.files import write_atomically
from minikcw.io.results import Results
from minikcw.report.painter import Painter
from minikcw.report.summary import summary
from minikcw.workflow.stages import Stages

if TYPE_CHECKING:
    from ase.spectrum.band_structure import BandStructure
    from matplotlib.figure import Figure


class Result(Results):
    """Plotting and exporting import their libraries when first used, since those are slow to load."""

    _stages: Stages | None = PrivateAttr(default=None)

    @property
    def stages(self) -> Stages:
        """The arrays of each stage: `.ground_state`, `.bands`, `.orbitals`, `.densities`, `.hamiltonian`, …"""
        if self._stages is None:
            raise InputError("A result read from a file has no arrays. Run again with the same `out` to load them.")
        return self._stages

    def __str__(self) -> str:
        return summary(self)

    __repr__ = __str__

    def _repr_html_(self) -> str:
        from minikcw.report.html import overview

        return overview(self, self._band_png() if self._can_plot else None)

    @property
    def _can_plot(self) -> bool:
        return self.ki is not None and self.ki.vbm_ev is not None

    def _band_png(self) -> bytes:
        from minikcw.report import plots

        return plots.png(plots.band_figure(self))

    def plot_bands(self, path: str | Path | None = None) -> "Figure":
        """DFT and KI bands beside the density of states; for a molecule, the levels. Saved if `path` is given."""
        from minikcw.report import plots

        return plots.finish(plots.band_figure(self), path)

    def plot_dos(self, path: str | Path | None = None) -> "Figure":
        from minikcw.report import plots

        return plots.finish(plots.dos_figure(self), path)

    def band_structure(self, functional: str = "ki") -> "BandStructure":
        """The "ki" or the "dft" bands as ASE's object, with the valence band maximum as its reference."""
        from ase.dft.kpoints import BandPath
        from ase.spectrum.band_structure import BandStructure

        if self.bands is None or self.ki is None or functional not in ("ki", "dft"):
            raise InputError('Bands exist only for a crystal whose run was not stopped early, as "ki" or as "dft".')
        bands, labels = self.bands, self.bands.labels
        names = "".join("," * (i > 0 and labels[i - 1][0] + 1 == at) + name for i, (at, name) in enumerate(labels))
        path = BandPath(self.input["structure"]["cell_angstrom"], bands.kpoints, bands.special_points, names)
        energies, spectrum = (bands.ki_ev, self.ki) if functional == "ki" else (bands.dft_ev, self.dft)
        return BandStructure(path, energies[None], reference=spectrum.vbm_ev)

    def write_orbitals(self, folder: str | Path, format: str = "cube") -> list[Path]:
        """Each orbital on the supercell, as a "cube" or an "xsf" file."""
        from minikcw.io.orbital_files import write_orbitals

        stages = self.stages
        return write_orbitals(Path(folder), format, stages.model, stages.bands, stages.orbitals)

    def write_wannier90(self, folder: str | Path) -> None:
        """`_hr.dat`, `_u.mat` and `_centres.xyz` in Wannier90's formats."""
        from minikcw.io.wannier90_files import write_wannier90

        write_wannier90(Path(folder), self.stages.interpolator)

    def save(self, folder: str | Path, painter: Painter | None = None) -> None:
        """Write results.json, and the plot, the report and the exports that `[output]` asks for."""
        folder, wanted = Path(folder), self.input["output"]
        write_atomically(folder / "results.json", text := self.to_json())
        files: dict[str, Any] = dict.fromkeys(("dos.dat", "bands.png", "report.html"))
        if self.dos:
            rows = np.column_stack([self.dos.energies_ev, self.dos.dft_per_ev, self.dos.ki_per_ev]).tolist()
            lines = (f"{energy:.4f} {dft:.6f} {ki:.6f}\n" for energy, dft, ki in rows)
            files["dos.dat"] = "# energy_ev dft_per_ev ki_per_ev\n" + "".join(lines)
        if wanted["report"] and self._can_plot:
            from minikcw.report import html, pictures

            files["bands.png"] = (painter and painter(text)) or self._band_png()
            stages = self._stages
            images = pictures.orbital_pictures(stages.model, stages.bands, stages.orbitals, self) if stages else {}
            files["report.html"] = html.report(self, files["bands.png"], images)
        for name, content in files.items():
            if content:
                write_atomically(folder / name, content)
            else:
                (folder / name).unlink(missing_ok=True)  # an earlier run's, which no longer fits results.json
        if wanted["orbitals"] != "none" and self.orbitals and self._stages:
            self.write_orbitals(folder / "orbitals", wanted["orbitals"])
        if wanted["wannier90"] and self.ki and self._stages:
            self.write_wannier90(folder / "wannier90")
