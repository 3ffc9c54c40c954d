"""validate and compare."""

import json
import re

import numpy as np
import pytest
from systems import REFERENCE, edit

import minikcw
from minikcw.cli import main


@pytest.fixture(scope="module")
def cache(tmp_path_factory):
    """A checkpoint that the validations share."""
    return tmp_path_factory.mktemp("validate")


def test_a_real_folder_agrees(qe_folder, cache, capsys):
    assert main(["validate", str(qe_folder), "--json", "--out", str(cache)]) == 0
    verdict = json.loads(capsys.readouterr().out)
    stages = list(dict.fromkeys(row["stage"] for row in verdict["rows"]))
    assert stages == ["scf", "nscf", "wannier", "densities", "screening", "hamiltonian", "interpolation"]
    assert [warning.split()[0] for warning in verdict["warnings"]] == ["l_vcut", "check_spread"]
    assert "--qe-orbitals" in verdict["notes"][0]


def test_files_are_found_by_their_content(qe_folder, cache):
    expected = len(minikcw.validate(qe_folder, out=cache).rows)
    for number, path in enumerate(sorted(qe_folder.glob("*.*"), reverse=True)):
        (qe_folder / f"étape {number % 3}").mkdir(exist_ok=True)
        (qe_folder / f"étape {number % 3}" / f"file{number}").write_bytes(
            path.read_text().replace("\n", "\r\n").encode("utf-8-sig")
        )
        path.unlink()
    verdict = minikcw.validate(qe_folder, out=cache)
    assert verdict.agrees
    assert len(verdict.rows) == expected


@pytest.mark.parametrize(
    ("name", "old", "new", "stage"),
    [
        ("pseudo/Si.upf", r"(<PP_DIJ[^>]*>\s*1\.)\d", r"\g<1>9", "scf"),
        ("scf.out", r"-5\.7058", "-5.6958", "scf"),
        ("nscf.out", r"13\.7955", "13.8055", "nscf"),
        ("block2.wout", r"1\.98381", "1.99381", "wannier"),
        ("kcw-screen.out", r"0\.23808724", "0.23908724", "screening"),
        ("kcw-ham.out", r"0\.23808724", "0.23908724", "screening"),
        ("kcw-ham.out", r"12\.2378", "12.2478", "hamiltonian"),
    ],
)
def test_one_altered_number_is_traced_to_its_stage(qe_folder, cache, capsys, name, old, new, stage):
    edit(qe_folder / name, old, new)
    assert main(["validate", str(qe_folder), "--out", str(cache)]) == 1
    output = capsys.readouterr().out
    assert f"The first stage that disagrees is {stage}.\nLikely cause: " in output
    assert ("the pseudopotential " in output) == ("upf" in name)


def test_a_partial_folder_is_checked_as_far_as_it_goes(qe_folder, cache):
    for path in qe_folder.glob("*.*"):
        if path.stem != "scf":
            path.unlink()
    verdict = minikcw.validate(qe_folder, out=cache)
    assert verdict.agrees
    assert {row.stage for row in verdict.rows} == {"scf"}


def test_wannier90_alone_is_checked_even_for_some_of_the_bands(qe_folder, cache):
    for path in [*qe_folder.glob("kcw*"), *qe_folder.glob("block1*")]:
        path.unlink()
    verdict = minikcw.validate(qe_folder, out=cache)
    assert verdict.agrees
    assert verdict.rows[-1].quantity == "spread (Å²)"


def test_an_output_without_its_input_is_not_passed_in_silence(qe_folder, cache):
    (qe_folder / "kcw-ham.in").unlink()
    assert "kcw-ham.out was not compared" in minikcw.validate(qe_folder, out=cache).warnings[-1]


def test_qes_own_orbitals_give_alpha_to_2e_5(qe_folder, cache):
    for path in qe_folder.glob("block*"):
        path.unlink()
    verdict = minikcw.validate(qe_folder, qe_orbitals=True, out=cache)
    assert verdict.agrees
    assert abs(next(row.difference for row in verdict.rows if row.quantity == "α")) < 2e-5


def test_given_alphas_are_followed(qe_folder, cache):
    (qe_folder / "kcw-screen.out").unlink()
    values = [0.30564681] * 4 + [0.23808724] * 4
    (qe_folder / "file_alpharef.txt").write_text("8\n" + "".join(f"{n} {a} 1.0\n" for n, a in enumerate(values, 1)))
    assert minikcw.validate(qe_folder, out=cache).agrees
    edit(qe_folder / "kcw-ham.in", "on_site_only=.false.", "on_site_only=.true.")
    assert minikcw.validate(qe_folder, out=cache).first_disagreement == "hamiltonian"


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        ("nscf.in", "nbnd=20", "nbnd=20, lda_plus_u=.true.", "Hubbard"),
        ("scf.out", "ewald contribution", "smearing contrib. (-TS)   =  -0.002 Ry\newald contribution", "smearing"),
        ("scf.out", r"!    total", "     total", "did not finish"),
        ("block1.wout", r"0\.678875,", "", "damaged"),
        ("kcw-screen.in", "nmix=4", "fix_orb=.true.", "fix_orb"),
        ("block1.win", "spin = up", "site_symmetry = true", "site_symmetry"),
    ],
)
def test_what_we_lack_is_refused_by_name(qe_folder, name, old, new, message):
    edit(qe_folder / name, old, new)
    with pytest.raises(minikcw.InputError, match=message):
        minikcw.validate(qe_folder)


def test_an_empty_folder_is_bad_input(tmp_path):
    assert main(["validate", str(tmp_path)]) == 2


def test_compare(si222, tmp_path, capsys):
    original = si222[1] / "results.json"
    assert main(["compare", str(original), str(REFERENCE / "si-222" / "expected.json")]) == 0
    data = json.loads(original.read_text())
    data["orbitals"][5]["alpha"] += 1e-3
    (tmp_path / "b.json").write_text(json.dumps(data))
    assert main(["compare", str(original), str(tmp_path / "b.json")]) == 1
    assert re.search(r"orbitals.alpha +orbital 6 .*DIFFERS", capsys.readouterr().out)
    assert main(["compare", str(original), str(tmp_path / "b.json"), "--tolerance-scale", "10"]) == 0


@pytest.mark.parametrize(
    "spoil",
    [
        lambda data: data.pop("ki"),
        lambda data: data["orbitals"].pop(),
        lambda data: data["orbitals"][0].update(alpha=np.nan),
    ],
)
def test_compare_does_not_pass_a_result_with_something_missing(si222, tmp_path, spoil):
    data = si222[0].to_dict()
    spoil(data)
    (tmp_path / "b.json").write_text(json.dumps(data))
    assert not minikcw.compare(si222[0], tmp_path / "b.json").agrees
    assert not minikcw.compare(tmp_path / "b.json", REFERENCE / "si-222" / "expected.json").agrees
