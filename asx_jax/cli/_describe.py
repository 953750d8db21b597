"""A fitted result in a few lines of text."""

from collections.abc import Mapping

import numpy as np

import asx_jax as asx
from asx_jax.cli._messages import listed, quoted


def print_facts(facts: Mapping[str, str]) -> None:
    width = max(map(len, facts)) + 2
    for name, fact in facts.items():
        print(f"{name + ':':<{width}}{fact}".replace("\n", "\n" + " " * width))


def describe(fitted: "asx.Model | asx.Classifier | asx.Density | asx.pose.Prior") -> dict[str, str]:
    """The facts about a model, a classifier, a density or a pose prior."""
    if isinstance(fitted, asx.Model):
        return {"kind": "model", **_columns(fitted), **_complex(fitted.complex)}
    if isinstance(fitted, asx.Classifier):
        about = {"kind": "classifier", **_classes(fitted)}
        return about | _columns(fitted) | _complex(fitted.complexes)
    if isinstance(fitted, asx.Density):
        shares = ", ".join(f"{share:.3g}" for share in np.asarray(fitted.smoothing))
        smoothing = f"{shares}, at the temperature {float(fitted.temperature):.3g}"
        return describe(fitted.model) | {"kind": "density", "smoothing": smoothing}
    about = {
        "kind": "pose prior",
        "joints": str(fitted.num_joints),
        "skeleton": _skeleton(fitted.skeleton),
    }
    return about | _columns(fitted.model) | _complex(fitted.model.complex)


def _skeleton(skeleton: "asx.pose.Skeleton | None") -> str:
    """A line for each chain of joints, such as pelvis > left_hip > left_knee."""
    if skeleton is None:
        return "none, so joints are matched by position"
    names = [name if name.isprintable() else quoted(name) for name in skeleton.names]
    chains: list[str] = []
    for joint, parent in enumerate(skeleton.parents):
        if joint and parent == joint - 1:
            chains[-1] += f" > {names[joint]}"
        else:
            chains.append(names[joint] if parent is None else f"{names[parent]} > {names[joint]}")
    return "\n".join(chains)


def _columns(fitted: asx.Model | asx.Classifier) -> dict[str, str]:
    center, names = fitted.sphere.center, fitted.feature_names
    shown = f" ({listed([*map(quoted, names)])})" if names else ""
    return {
        "features": f"{len(center):,}{shown}",
        "precision": str(center.dtype),
        "sphere": fitted.sphere.kind + ", standardized" * (fitted.sphere.column_scale is not None),
    }


def _classes(classifier: asx.Classifier) -> dict[str, str]:
    labels = [quoted(x) if isinstance(x, str) else x for x in classifier.labels]
    facts = {"classes": f"{len(labels):,} ({listed(labels, 12)})"}
    if (members := classifier.complexes.mask.shape[1]) > 1:
        facts["ensemble"] = f"{members} complexes for each class"
    if classifier.snippet_length is not None:
        facts["snippets"] = f"{classifier.snippet_length} frames"
    return facts


def _complex(complex: asx.SimplexComplex) -> dict[str, str]:
    """The sizes of one complex, or of a classifier's stack of them."""
    sizes = np.asarray(complex.mask).sum(axis=-1)
    dimensions = sizes[sizes > 0] - 1
    counts = zip(*np.unique(dimensions, return_counts=True), strict=True)
    each, in_all = (" for each class", " in all") if sizes.ndim > 1 else ("", "")
    return {
        "bases": f"{complex.bases.shape[-2]:,}{each}",
        "simplices": f"{len(dimensions):,}{in_all}, of mean dimension {dimensions.mean():.2f}",
        "by dimension": ", ".join(f"{count:,} of {dimension}" for dimension, count in counts),
    }
