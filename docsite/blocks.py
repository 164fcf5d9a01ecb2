"""Run a page's code blocks from top to bottom, in a new folder: `python -m docsite.blocks PAGE...`.

    ```python                 runs, and shares its names with the page's other blocks
    ```sh                     runs a line at a time; `ppl-doubletree` runs in this process, which saves its imports
    ```text                   is only shown, as are `csv` and `json`. A block with no language is an error
    <!-- file: NAME -->       before a block, writes it to that file
    <!-- not run: REASON -->  before a block, leaves it out
    <!-- setup: CODE -->      is Python that runs there and is not shown

Every page starts with the names in `START`, and its files `deaths.csv`, `domain_tree.csv` and `cause_tree.csv`.
"""

import contextlib
import re
import shlex
import subprocess
import sys
import tempfile
import textwrap
import warnings
from pathlib import Path

from docsite import CHECKOUT

START = """
import numpy as np
import pandas as pd
import ppl_doubletree as dt

simulation, target = dt.simulate(seed=0, n_deaths=60), "Demo Bay"
domain_tree, cause_tree, deaths = simulation.domain_tree, simulation.cause_tree, simulation.deaths.hide(target)
dt.datasets.export(dt.datasets.Dataset(deaths, domain_tree, cause_tree), ".")
"""
SHOWN_ONLY = {"text", "csv", "json"}
BLOCK = re.compile(
    r"^<!-- setup:(?P<setup>.*?)-->"
    r"|(?:^ *<!-- (?:file: (?P<file>\S+)|not run: (?P<reason>[^\n]+?)) -->\s*?)?"
    r"^ *```(?P<language>[^\n]*)\n(?P<code>.*?)^ *```$",
    re.DOTALL | re.MULTILINE,
)


def _shell(code: str) -> None:
    from ppl_doubletree.cli.main import app

    for line in code.replace("\\\n", " ").splitlines():
        words = shlex.split(line, comments=True)
        if words[:1] != ["ppl-doubletree"]:
            subprocess.run(line, shell=True, check=True)
        elif status := app(words[1:], prog_name=words[0], standalone_mode=False):
            raise RuntimeError(f"{line} ended with status {status}")


def run(page: Path, skip: str | None = None) -> None:
    """Run the page's blocks, but for those in the language `skip`. An error names the page and the line."""
    text, names = page.read_text("utf-8"), {"__name__": "__main__", "CHECKOUT": CHECKOUT}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), warnings.catch_warnings():
        for block in BLOCK.finditer(text):
            language = "python" if block["setup"] else block["language"]
            code = textwrap.dedent(block["setup"] or block["code"])
            line = text.count("\n", 0, block.start("setup" if block["setup"] else "code"))
            if language not in {"python", "sh", *SHOWN_ONLY}:
                raise ValueError(f"{page}, line {line}: mark this block as python, sh, text, csv or json")
            if block["reason"] or language == skip or (language in SHOWN_ONLY and not block["file"]):
                continue
            if "dt" not in names:
                exec(START, names)
                warnings.simplefilter("ignore", names["dt"].FitWarning)
            try:
                if block["file"]:
                    Path(block["file"]).write_text(code, "utf-8")
                elif language == "sh":
                    _shell(code)
                else:
                    exec(compile("\n" * line + code, page, "exec"), names)
            except Exception as error:
                error.add_note(f"In the block at line {line} of {page}.")
                raise


if __name__ == "__main__":
    for name in sys.argv[1:]:
        run(Path(name).resolve())
