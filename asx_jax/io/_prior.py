"""What a saved pose prior holds."""

import dataclasses

from asx_jax._runtime import to_host
from asx_jax.io._kinds import MODEL
from asx_jax.io._schema import Added, Array, Record, Setting, require
from asx_jax.pose import Prior, Skeleton, check_prior


def with_valid_probabilities(prior: Prior) -> Prior:
    """The same prior, with a model that is valid even if an optimiser made an entry negative."""
    check_prior(prior)
    entries = to_host(prior.model.complex.probability)
    if not (entries < 0).any():
        return prior
    complex = dataclasses.replace(
        prior.model.complex, probability=abs(entries) / abs(entries).sum()
    )
    return prior.replace(model=dataclasses.replace(prior.model, complex=complex))


def _check_prior(prior: Prior) -> None:
    sphere = prior.model.sphere
    is_poses = len(sphere.center) % 3 == 0 and sphere.kind != "stereographic"
    require(is_poses, "its model must have 3 columns a joint, and no stereographic map")
    check_prior(prior)


def _names(value: object) -> object:
    is_text = isinstance(value, list) and all(isinstance(name, str) for name in value)
    require(is_text, "it must be a list of strings")
    return value


def _parents(value: object) -> object:
    is_tree = isinstance(value, list) and all(x is None or type(x) is int for x in value)
    require(is_tree, "it must be a list of integers, with null for the root")
    return value


_SKELETON = Record(Skeleton, {"names": Setting(_names), "parents": Setting(_parents)})

PRIOR = Record(
    Prior,
    {
        "model": MODEL,
        "scale": Array("float", "", "positive"),
        "reach": Array("float", "", "positive"),
        "mean": Array("float", "Tm"),
        "factor": Array("float", "Tmm"),
        "temperature": Array("float", "", "positive"),
        "skeleton": Added(_SKELETON),
    },
    _check_prior,
)
