"""What a saved pose prior holds."""

from asx_jax.io._kinds import MODEL
from asx_jax.io._schema import Array, Record, require
from asx_jax.pose._prior import Prior, check_prior


def _check_prior(prior: Prior) -> None:
    sphere = prior.model.sphere
    is_poses = len(sphere.center) % 3 == 0 and sphere.kind != "stereographic"
    require(is_poses, "its model must have 3 columns a joint, and no stereographic map")
    check_prior(prior)


PRIOR = Record(
    Prior,
    {
        "model": MODEL,
        "scale": Array("float", "", "positive"),
        "reach": Array("float", "", "positive"),
        "mean": Array("float", "Tm"),
        "factor": Array("float", "Tmm"),
        "temperature": Array("float", "", "positive"),
    },
    _check_prior,
)
