import os
import runpy
import sys
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pytest

from ppl_doubletree import DoubleTree
from validation import gpu
from validation.study import Study

CHECKOUT = Path(__file__).parent.parent
STUDIES = [path.stem for path in sorted(CHECKOUT.glob("validation/*.py")) if "def main(" in path.read_text()]
STUDIES.remove("gpu")  # it writes no table


def start(monkeypatch, folder, *flags):
    monkeypatch.setattr(sys, "argv", ["study", "--quick", "--jobs", "1", "--out", str(folder), *flags])


@pytest.mark.slow
@pytest.mark.parametrize("name", STUDIES)
def test_a_quick_study_writes_the_tables_that_are_committed(name, tmp_path, monkeypatch, request):
    if "phmrc(" in (CHECKOUT / "validation" / f"{name}.py").read_text() and name != "crosscheck":
        request.getfixturevalue("phmrc_folder")
    if (
        name in ("narratives", "embeddings")
        and not (request.getfixturevalue("phmrc_folder") / "narratives.csv").exists()
    ):
        pytest.skip("put narratives.csv beside PHMRC's deaths")
    if name == "embeddings":
        pytest.importorskip("sentence_transformers")
    if name in ("real_data", "recipes") and not os.environ.get("PPL_DOUBLETREE_DATA"):
        pytest.skip("set PPL_DOUBLETREE_DATA to the folder of the real data sets")
    start(monkeypatch, tmp_path)
    runpy.run_path(str(CHECKOUT / "validation" / f"{name}.py"), run_name="__main__")
    tables = list(tmp_path.glob("*.csv"))
    assert tables
    for path in tables:
        quick = pd.read_csv(path)
        assert len(quick) and set(quick) <= set(pd.read_csv(CHECKOUT / "validation/results" / path.name)), path.name


@pytest.mark.parametrize("gap", [0, 0.1])
def test_the_gpu_command_passes_a_device_that_agrees_and_no_other(gap, monkeypatch, capsys):
    plain = DoubleTree.fit

    def fit(model, deaths, device=None, **settings):
        found = plain(model, deaths, max_sweeps=5, **settings)
        return replace(found, tables=found.tables.assign(csmf_mean=found.tables.csmf_mean * (1 + gap * bool(device))))

    monkeypatch.setattr(DoubleTree, "fit", fit)
    monkeypatch.setattr(sys, "argv", ["gpu", "--quick", "--device", "cpu"])
    with pytest.raises(SystemExit, match="Failed: paper") if gap else nullcontext():
        gpu.main()
    assert "speed_up" in capsys.readouterr().out


def test_a_study_resumes_where_it_stopped(tmp_path, monkeypatch):
    start(monkeypatch, tmp_path)
    calls = []

    def square(number):
        calls.append(number)
        if calls == [1, 2]:
            raise KeyboardInterrupt
        return number**2

    with pytest.raises(KeyboardInterrupt):
        Study("").map(square, [(1,), (2,), (3,)])
    assert Study("").map(square, [(1,), (2,), (3,)]) == [1, 4, 9]
    assert calls == [1, 2, 2, 3]
