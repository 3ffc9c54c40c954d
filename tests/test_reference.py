"""Agreement with Quantum ESPRESSO 7.5."""

import json

import pytest
from systems import REFERENCE

import minikcw

QUICK = ["si-222", "si-333", "si-222-pbe"]
SLOW = ["si-444", "si-444-paper", "lif-333", "gaas-222", "zno-222", "h2o"]


@pytest.mark.parametrize("case", [*QUICK, *(pytest.param(case, marks=pytest.mark.slow) for case in SLOW)])
def test_agrees_with_quantum_espresso(case):
    path = REFERENCE / case / "expected.json"
    expected = json.loads(path.read_text())
    result = minikcw.run(REFERENCE / case / "input.toml")
    verdict = minikcw.compare(result, path, expected.get("tolerance_scale", 1))
    assert verdict.agrees, str(verdict)
    assert {"orbitals.alpha", "ki.eigenvalues_ev"} <= {row.quantity for row in verdict.rows}
    assert list(result.dft.fft_grid) == expected["dft"]["fft_grid"]
    assert result.kpoints == pytest.approx(minikcw.KMesh(result.input["kmesh"]).points)
