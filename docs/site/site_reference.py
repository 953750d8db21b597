"""The API reference: a page for each public module and each name in its `__all__`."""

import importlib
import inspect
import re
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path

from docutils import nodes
from sphinx import addnodes
from sphinx.application import Sphinx
from sphinx.pycode import ModuleAnalyzer

import asx_jax

FOLDER = "docs/reference"
MODULES = ["asx_jax", *(f"asx_jax.{name}" for name in asx_jax._MODULES)]
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in map(importlib.import_module, MODULES)
    for name in module.__all__
}
# The top level is grouped by the part of the package that defines each name.
TOPICS = {
    "model": "Models",
    "density": "Densities",
    "io": "Files",
    "classifier": "Classification",
    "sphere": "Sphere maps",
    "projection": "Projection",
    "dictionary": "Learning the bases",
    "complex": "Complexes",
}
UNLINKED = (nodes.title, nodes.reference, addnodes.pending_xref)
INTRODUCTION = """\
`import asx_jax as asx`. The :doc:`conventions </docs/api>` hold for every call. An example uses
names without their module, and takes `jax`, `jax.numpy as jnp` and `numpy as np` as imported."""


def kind(path: str) -> str:
    value = PUBLIC[path]
    return "Classes" if inspect.isclass(value) else "Functions" if callable(value) else "Constants"


def docname(path: str) -> str:
    """Each kind has a folder, since `Lift` and `lift` are one file on some systems."""
    return f"{FOLDER}/{kind(path).lower()}/{path}"


def heading(text: str, rule: str) -> str:
    return f"{text}\n{rule * len(text)}\n\n"


def object_page(path: str) -> str:
    module, _, name = path.rpartition(".")
    page = heading(path.replace("asx_jax", "asx"), "=") + f".. currentmodule:: {module}\n\n"
    if kind(path) == "Functions":
        return f"{page}.. autofunction:: {name}\n"
    if kind(path) == "Classes":
        return f"{page}.. autoclass:: {name}\n   :members:\n"
    page += f".. py:data:: {name}\n\n{constant_doc(module, name)}\n\n"
    value = PUBLIC[path]
    for key, entry in (value if isinstance(value, Mapping) else vars(value)).items():
        page += f"`{key}`\n   {', '.join(map(str, entry))}\n\n"
    return page


def constant_doc(package: str, name: str) -> str:
    """The string below a constant's definition, in whichever of the package's files has it."""
    modules = [each for each in sys.modules if each.startswith(f"{package}.")]
    found = (ModuleAnalyzer.for_module(each).find_attr_docs().get(("", name)) for each in modules)
    return "\n".join(next(filter(None, found), []))


def module_page(module: str) -> str:
    paths = [path for path in PUBLIC if path.rpartition(".")[0] == module]
    paths.sort(key=lambda path: (kind(path) != "Functions", path))
    if module == "asx_jax":
        page = heading(module, "=") + f".. py:module:: {module}\n\n{INTRODUCTION}\n\n"
        titles = {path: TOPICS[PUBLIC[path].__module__.split(".")[1]] for path in paths}
    else:
        page = heading(module, "=") + f".. automodule:: {module}\n\n"
        titles = {path: kind(path) for path in paths}
    for title in [*TOPICS.values(), "Functions", "Classes", "Constants"]:
        if names := [path.rpartition(".")[2] for path in paths if titles[path] == title]:
            page += heading(title, "-")
            if title == "Constants":
                page += ", ".join(f":data:`{name}`" for name in names) + "\n\n"
            else:
                page += ".. autosummary::\n   :signatures: none\n\n"
                page += "".join(f"   {name}\n" for name in names) + "\n"
    entries = (f"   {path.rpartition('.')[2]} </{docname(path)}>\n" for path in paths)
    return page + ".. toctree::\n   :hidden:\n\n" + "".join(entries)


def write_pages(app: Sphinx) -> None:
    pages = {f"{FOLDER}/{module}": module_page(module) for module in MODULES}
    pages |= {docname(path): object_page(path) for path in PUBLIC}
    files = {Path(app.srcdir, f"{name}.rst"): text for name, text in pages.items()}
    for stale in set(Path(app.srcdir, FOLDER).rglob("*.rst")) - files.keys():
        stale.unlink()
    for file, text in files.items():
        if not file.exists() or file.read_text(encoding="utf-8") != text:
            file.parent.mkdir(parents=True, exist_ok=True)
            file.write_text(text, encoding="utf-8")


def resolve(code: str, module: str | None) -> str | None:
    """The public path that a piece of inline code surely means, in a docstring of `module`."""
    name = re.sub(r"^asx(_jax)?\.|\(.*\)$", "", code)
    if "." in name or code.startswith("asx"):
        return f"asx_jax.{name}" if f"asx_jax.{name}" in (*PUBLIC, *MODULES) else None
    paths = [path for path in PUBLIC if path.endswith(f".{name}")]
    if len({id(PUBLIC[path]) for path in paths}) > 1:
        return f"{module}.{name}" if f"{module}.{name}" in paths else None
    # A plain word such as `bases` or `center` is more often an argument than a function.
    plain = code.isalpha() and code.islower()
    return paths[0] if paths and (not plain or paths[0] == f"asx_jax.{name}") else None


def ancestors(node: nodes.Node) -> Iterator[nodes.Element]:
    while (node := node.parent) is not None:
        yield node


def link_names(app: Sphinx, doctree: nodes.document) -> None:
    """Link inline code that names something public to its page."""
    own = app.env.docname.rpartition("/")[2]
    module = own.rpartition(".")[0] if own in PUBLIC else None
    for literal in list(doctree.findall(nodes.literal)):
        if not any(isinstance(above, UNLINKED) for above in ancestors(literal)):
            path = resolve(literal.astext(), module)
            if path not in (None, own):
                link = addnodes.pending_xref(refdomain="py", reftype="obj", reftarget=path)
                literal.parent.replace(literal, link)
                link += literal


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", write_pages, priority=100)
    app.connect("doctree-read", link_names)
