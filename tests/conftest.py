import shutil

import pytest
from hypothesis import settings
from systems import REFERENCE, silicon

import minikcw
from minikcw.io.pseudo_table import bundled
from minikcw.io.text import read_bytes

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def tiny():
    """Silicon at 10 Ry on a 2×2×2 mesh."""
    return minikcw.run(silicon())


@pytest.fixture(scope="session")
def si222(tmp_path_factory):
    """The smallest reference case, and its folder."""
    out = tmp_path_factory.mktemp("si222")
    return minikcw.run(REFERENCE / "si-222" / "input.toml", out), out


@pytest.fixture(scope="session")
def silicon_upf():
    return read_bytes(bundled("pseudo") / "lda" / "Si.upf.gz").decode()


@pytest.fixture
def qe_folder(tmp_path, silicon_upf):
    """A copy of a real QE + Wannier90 + kcw.x folder."""
    folder = shutil.copytree(REFERENCE / "si-222" / "qe", tmp_path / "qe")
    (folder / "pseudo").mkdir()
    (folder / "pseudo" / "Si.upf").write_text(silicon_upf, newline="")
    return folder


@pytest.fixture
def load(tmp_path, silicon_upf):
    folder = tmp_path / "mes données"
    folder.mkdir()
    (folder / "Si.upf").write_text(silicon_upf)

    def load(name, content):
        (folder / name).write_bytes(content.encode(errors="replace") if isinstance(content, str) else content)
        return minikcw.load_settings(folder / name)

    load.folder = folder
    return load
