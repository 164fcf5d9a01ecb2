"""Sphinx's settings. The site is the README, `docs/` and `notebooks/`, in the order of `contents.yml`."""

import re
import shutil
import sys
from pathlib import Path

import yaml
from sphinx.application import Sphinx
from sphinx.util import logging

sys.path.insert(0, str(Path(__file__).parents[1]))

import ppl_doubletree
from docsite import figures

project = "ppl-doubletree"
release = ppl_doubletree.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "docsite.mathml", "docsite.reference"]
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "docs/**", "notebooks/*.ipynb"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
nb_execution_mode = "off"  # the tests run the tutorials
nb_merge_streams = True
smartquotes = False  # which would turn a flag's two hyphens into a dash

default_role = "code"
autodoc_default_options = {"members": True, "undoc-members": True, "inherited-members": True}
autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"{project} {release}"
html_math_renderer = "mathml"
html_static_path = ["static"]
html_css_files = ["site.css"]
html_show_copyright = html_copy_source = False

logger = logging.getLogger(__name__)
FROM_ELSEWHERE = re.compile(r"""(?:<link\b[^>]*\bhref=|\bsrc=|url\(|@import\s)["']?(?:https?:)?//[^"')\s]+""")


def _prepare(app: Sphinx, name: str, source: list[str]) -> None:
    """Fill in a page's figures, and give the front page the navigation."""
    if name.startswith("notebooks/"):
        return
    try:
        source[0] = figures.filled(source[0], name)
    except ValueError as error:
        logger.warning(str(error))
    source[0] = re.sub(r"(?m)^( *```)csv$", r"\1text", source[0])  # Pygments has no lexer for it
    if name == root_doc:
        for caption, pages in yaml.safe_load((app.confdir / "contents.yml").read_text("utf-8")).items():
            source[0] += "\n".join(["\n```{toctree}", ":hidden:", f":caption: {caption}", *pages, "```\n"])


def _finish(app: Sphinx, error: Exception | None) -> None:
    """Name the front page as servers expect, and hold the site to needing no network."""
    if error:
        return
    shutil.copy(app.outdir / f"{root_doc}.html", app.outdir / "index.html")
    for path in (*app.outdir.rglob("*.html"), *app.outdir.rglob("*.css")):
        for found in FROM_ELSEWHERE.findall(path.read_text("utf-8")):
            logger.warning(f"{path.name} loads from the network: {found}")


def setup(app: Sphinx) -> None:
    app.connect("source-read", _prepare)
    app.connect("build-finished", _finish)
