"""The recorded run on 55 solids: that it comes out again, and that the source and the manual agree with it."""

import importlib

import numpy as np
import pytest
from systems import ROOT

from minikcw.koopmans.method_error import CALIBRATION, METHOD_ERRORS

MANUAL = (ROOT / "docs" / "accuracy.md").read_text()


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return importlib.import_module


@pytest.fixture
def recorded(script):
    return lambda name: script("records").read(ROOT / "benchmarks" / f"{name}.csv")


def of_ki(rows):
    return [row for row in rows if row["method"] == "accurate"]


def test_every_solid_has_both_gaps_and_their_commit(script, recorded):
    wide, rows = script("wide"), recorded("wide")
    assert sorted((row["solid"], row["method"]) for row in rows) == sorted(
        (name, method) for name in wide.SOLIDS for method in wide.METHODS
    )
    assert all(row["commit"].isalnum() for row in rows)


def test_the_constants_of_the_bar_are_those_that_the_run_gives(script, recorded):
    assert script("bars").fitted(of_ki(recorded("wide"))) == CALIBRATION


def test_a_constant_bar_covers_two_errors_in_three(script, recorded):
    for kind, bars in METHOD_ERRORS.items():
        for method, bar in bars.items():
            errors = script("gaps").errors(recorded("gaps"), kind, method)
            assert len(errors) == len(script("gaps").REFERENCES[kind])
            if (kind, method) == ("solid", "accurate"):
                errors = script("bars").sizes_of(of_ki(recorded("wide")))
            assert bar == pytest.approx(np.quantile(np.abs(errors), 2 / 3), abs=0.01)


def test_the_manual_has_the_tables_that_the_runs_give(script, recorded):
    assert script("wide").by_family(recorded("wide")) in MANUAL
    assert script("bars").table(of_ki(recorded("wide"))) in MANUAL
    assert script("causes").table(recorded("causes")) in MANUAL


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "method"),
    [("InAs", "tuned"), ("MgO", "tuned"), ("AlP", "accurate"), ("TlCl", "accurate"), ("Xe", "accurate")],
)
def test_a_row_comes_out_again(tmp_path, script, recorded, name, method):
    wide = script("wide")
    old = next(row for row in recorded("wide") if (row["solid"], row["method"]) == (name, method))
    new = wide.compute(name, method, "normal", tmp_path, None)
    for column in ("dft_ev", "gap_ev", *wide.MEASURES):
        assert float(new[column] or 0) == pytest.approx(float(old[column] or 0), abs=0.01)
    assert bool(new["warnings"]) == bool(old["warnings"])
