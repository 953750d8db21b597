"""What makes a site of pages that are also read on a Git host, and keeps it off the network."""

import shutil
from pathlib import Path
from xml.etree import ElementTree

import ziamath
from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.util.matching import patfilter
from sphinx.writers.html5 import HTML5Translator

EM = 16  # pixels
ziamath.config.svg2 = False  # shared glyphs would repeat their ids within a page
logger = logging.getLogger(__name__)


def add_navigation(app: Sphinx, docname: str, source: list[str]) -> None:
    """Append the sidebar's entries to the README, where a Git host would show them as text."""
    if docname == app.config.root_doc:
        pages = sorted(app.env.found_docs)
        for caption, patterns in app.config.navigation.items():
            entries = "\n".join(page for each in patterns for page in patfilter(pages, each))
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}\n```\n"


def copy_front_page(app: Sphinx, error: Exception | None) -> None:
    if error is None and app.builder.format == "html":
        shutil.copy(Path(app.outdir, f"{app.config.root_doc}.html"), Path(app.outdir, "index.html"))


def require_picture(app: Sphinx, doctree: nodes.document) -> None:
    """A notebook that ran must have drawn something."""
    if app.env.docname.startswith("notebooks/") and app.config.nb_execution_mode != "off":
        containers = doctree.findall(nodes.container)
        outputs = [each for each in containers if each.get("nb_element") == "cell_code_output"]
        if not any(output.next_node(nodes.image) for output in outputs):
            logger.warning("the notebook draws no picture", location=app.env.docname)


def refuse_raw_pictures(app: Sphinx, doctree: nodes.document) -> None:
    """An `<img>` inside other HTML passes through as text, so its file would not be copied."""
    for raw in doctree.findall(nodes.raw):
        if "<img" in raw.astext() and not app.env.docname.startswith("notebooks/"):
            logger.warning("an <img> must not stand inside other HTML", location=raw)


def draw_formula(translator: HTML5Translator, node: nodes.Element) -> None:
    """Write a formula as outlines, which need no script, and no font on the reader's machine."""
    block, latex = isinstance(node, nodes.math_block), " ".join(node.astext().split())
    svg = ziamath.Latex(latex, size=EM * 1.1, color="currentColor", inline=not block).svgxml()
    _, top, width, height = (float(each) / EM for each in svg.get("viewBox").split())
    svg.attrib |= {
        "role": "img",
        "aria-label": latex,
        "style": f"width:{width:.3f}em;height:{height:.3f}em;vertical-align:{-top - height:.3f}em",
    }
    markup = ElementTree.tostring(svg, encoding="unicode")
    translator.body.append(f'<div class="math">{markup}</div>' if block else markup)
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    app.add_config_value("navigation", {}, "env")
    app.add_html_math_renderer("svg", (draw_formula, None), (draw_formula, None))
    app.connect("source-read", add_navigation)
    app.connect("doctree-read", require_picture)
    app.connect("doctree-read", refuse_raw_pictures)
    app.connect("build-finished", copy_front_page)
