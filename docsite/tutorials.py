"""Run the tutorials, and keep their outputs in the notebooks: `python -m docsite.tutorials [NAME...]`."""

import os
import re
import sys
import sysconfig
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient

from docsite import CHECKOUT

TUTORIALS = {path.stem: path for path in sorted(CHECKOUT.glob("notebooks/*.ipynb"))}


def executed(path: Path, then: str = "") -> nbformat.NotebookNode:
    """The notebook after a run in an empty folder. `then` is code to run after its last cell."""
    notebook = nbformat.read(path, as_version=4)
    notebook.cells.append(nbformat.v4.new_code_cell(then))
    programs = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    with tempfile.TemporaryDirectory() as folder:
        client = NotebookClient(notebook, timeout=900, record_timing=False, resources={"metadata": {"path": folder}})
        client.execute(env=os.environ | {"PATH": programs})
    notebook.cells.pop()
    return notebook


def tidied(notebook: nbformat.NotebookNode) -> nbformat.NotebookNode:
    """Keep the text of the package's warnings, and drop all else on stderr, which names this machine's folders."""
    for cell in (cell for cell in notebook.cells if cell.cell_type == "code"):
        for output in cell.outputs:
            if output.get("name") == "stderr":
                output.text = "".join(re.findall(r"(?:Fit|Convergence)Warning: .*\n", output.text))
            elif "text" in output:
                output.text = output.text.replace("\r\n", "\n")
        cell.outputs = [output for output in cell.outputs if output.get("text") != ""]
    return notebook


if __name__ == "__main__":
    for name in sys.argv[1:] or TUTORIALS:
        nbformat.write(tidied(executed(TUTORIALS[name])), TUTORIALS[name])
