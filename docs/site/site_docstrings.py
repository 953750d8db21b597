"""Docstrings are written to be read in `help`. These hooks turn them into Sphinx's markup."""

import inspect
import re

from site_reference import PUBLIC
from sphinx.application import Sphinx
from sphinx.util.typing import stringify_annotation

from asx_jax._runtime import ArrayLike

# The first public path of each class, by its name.
CLASSES = {v.__name__: path for path, v in reversed(PUBLIC.items()) if inspect.isclass(v)}
SECTION = re.compile(r"[A-Z]\w+( \w+)?:")


def as_markup(app: Sphinx, what: str, name: str, obj: object, _: object, lines: list[str]) -> None:
    """Before Napoleon: formulas become blocks, pages links, and references a list."""
    result, section, previous = [], None, ""
    for line in lines:
        if line and not line.startswith(" "):
            section = line if SECTION.fullmatch(line) else None
        elif line and not previous and section is None:
            result += [".. code-block:: text", "   :class: formula", ""]
            section = "formula"
        previous = line
        if section == "References:" and re.match(r" {4}\S", line):
            line = f"    - {line[4:]}"
        if section not in ("formula", "Example:", "Examples:"):
            line = re.sub(r"(`[^`]*`)|[|*]", lambda found: found[1] or f"\\{found[0]}", line)
            line = re.sub(r"`?\b(docs/[\w/-]+)\.md\b`?", r":doc:`/\1`", line)
        result.append(line)
    if what == "property" and result:  # Napoleon would take "Shape (T,): ..." for a type
        result[0] = result[0].replace(": ", " -- ", 1)
    lines[:] = result


def type_name(annotation: object) -> str:
    """An annotation as a user would write it, with public paths."""
    text = stringify_annotation(annotation, "smart")
    text = text.replace(stringify_annotation(ArrayLike, "smart"), "ArrayLike")
    text = re.sub(r"~?asx_jax\.[\w.]+\.(\w+)", lambda found: CLASSES.get(found[1], found[1]), text)
    return re.sub(r"~?(jax|optax)\.[\w.]+\.(\w+)", r"\1.\2", text).replace("~jax.", "jax.")


def add_types(app: Sphinx, what: str, name: str, obj: object, _: object, lines: list[str]) -> None:
    """After Napoleon: each type goes beside its description, and no parameter is left out."""
    if what not in ("function", "method", "class"):
        return
    owners = reversed(obj.__mro__) if inspect.isclass(obj) else [obj]
    hints = {k: v for owner in owners for k, v in inspect.get_annotations(owner).items()}
    text = "\n".join(lines)
    fields = []
    if what == "class":
        fields += [
            f":vartype {key}: {type_name(hints[key])}" for key in hints if f":ivar {key}:" in text
        ]
        hints = {}
    for key, annotation in hints.items():
        if key == "return":
            fields += [f":rtype: {type_name(annotation)}"] * (annotation is not type(None))
        elif described := re.search(rf"^:param ([\\*]*{key}):", text, re.MULTILINE):
            fields.append(f":type {described[1]}: {type_name(annotation)}")
        else:
            fields += [f":param {key}:", f":type {key}: {type_name(annotation)}"]

    starts = (i for i, line in enumerate(lines) if re.match(r":\w+( \S+)?:( |$)|\.\. rubric", line))
    start = next(starts, len(lines))
    after = (i for i in range(start, len(lines)) if re.match(r":raises|:Warns|\.\. ", lines[i]))
    end = next(after, len(lines))
    lines[end:end] = ["", *fields, ""]


def is_foreign(app: Sphinx, what: str, name: str, *_: object) -> bool | None:
    """scikit-learn adds these methods to every estimator, with its own docstrings."""
    return True if re.fullmatch(r"set_\w+_request", name) else None


def setup(app: Sphinx) -> None:
    app.connect("autodoc-skip-member", is_foreign)
    app.connect("autodoc-process-docstring", as_markup, priority=400)
    app.connect("autodoc-process-docstring", add_types, priority=600)
