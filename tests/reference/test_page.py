"""The code in docs/reference.md runs, and does what the page says."""

import re
import sys
from pathlib import Path

from tests.helpers import assert_close

PAGE = Path(__file__).parents[2] / "docs" / "reference.md"


def test_the_pages_code_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    names = {}
    for block in re.findall(r"```python\n(.*?)```", PAGE.read_text("utf-8"), re.S):
        exec(block, names)
    for name in [name for name in sys.modules if name.partition(".")[0] == "mine"]:
        del sys.modules[name]
    drawn, slope_after = names["drawn"], names["slope_after"]
    assert names["settled"] and (names["trace"].diff() >= 0).all()
    first, best, changed = (q.d[0] / q.d[0].sum() for q in (names["runs"][0][0], names["q"], names["changed"]))
    assert_close(best, drawn["pi"]["value"][0], 0.1)
    assert (first - best).abs().max() > 0.2 and not changed.equal(best)
    assert slope_after(names["reference"].step_1e) < 1e-9 and slope_after(names["mine"].step_1e) > 0.1
    assert names["fit"].settings.method == "reference" and names["fit"].diagnostics["converged"]
