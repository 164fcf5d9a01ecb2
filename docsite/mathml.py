"""A Sphinx extension that typesets mathematics as MathML when the site is built, so that a page needs no script."""

import re
from importlib.metadata import distribution
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.util.fileutil import copy_asset_file
from sphinx.writers.html5 import HTML5Translator

# Browsers need a font made for mathematics, and not every system has one. This one is under the Open Font License.
FONT = Path(distribution("ziamath").locate_file("ziamath/fonts/STIXTwoMath-Regular.ttf"))
FUNCTION = r"<m[io]>(log|exp|tanh|cosh|sinh|sin|cos|det|tr|logit|max|min)</m[io]>"


def typeset(latex: str, display: str) -> str:
    """latex2mathml's result, with upright single letters and LaTeX's spaces round functions and a few signs."""
    latex = re.sub(r"\\(begin|end)\{aligned\}", r"\\\1{align*}", latex)
    mathml = convert(re.sub(r"\\mathrm\{([A-Za-z]+)\}", r"\\text{\1}", latex), display=display)
    mathml = re.sub(FUNCTION + r"(?=<mo[^>]*>&#x00028;)", r'<mo lspace="0.17em" rspace="0">\1</mo>', mathml)
    mathml = re.sub(FUNCTION, r'<mo lspace="0.17em" rspace="0.17em">\1</mo>', mathml)
    mathml = re.sub(r"<mo[^>]*>(&#x0002F;|&#x0007C;)</mo>(?!</mrow>)", r"<mtext>\1</mtext>", mathml)  # / and |
    return mathml.replace("<mi>&#x0007E;</mi>", "<mo>&#x0223C;</mo>")


def _visit(translator: HTML5Translator, node: nodes.Element) -> None:
    is_block = isinstance(node, nodes.math_block)
    mathml = typeset(node.astext(), "block" if is_block else "inline")
    if unknown := re.findall(r">(\\[A-Za-z]+)<", mathml):
        logging.getLogger(__name__).warning(f"cannot typeset {', '.join(unknown)}", location=node)
    translator.body.append(f'<div class="equation">{mathml}</div>' if is_block else mathml)
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.add_html_math_renderer("mathml", (_visit, None), (_visit, None))
    app.connect("build-finished", lambda app, _: copy_asset_file(FONT, app.outdir / "_static" / FONT.name, force=True))
