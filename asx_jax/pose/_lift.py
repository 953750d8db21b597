"""From 2D joints to 3D poses: the public calls, and the one route that they take."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, get_args, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from asx_jax._runtime import ArrayLike, Rows, call, checks
from asx_jax.complex import SimplexComplex
from asx_jax.density import as_cones, map_in_blocks, map_measurements, nearest_image
from asx_jax.pose._batch import Arrays, split_arguments
from asx_jax.pose._calibrate import calibrate
from asx_jax.pose._match import JointMatch, match_joints
from asx_jax.pose._mixture import as_displacements, as_mixture, footprint, staged
from asx_jax.pose._observation import (
    Detection,
    Lift,
    PosteriorLift,
    WeightedCamera,
    as_arguments,
    observe,
)
from asx_jax.pose._posterior import SHORTLIST, Coarse, as_coarse, choose, infer, lift_posterior
from asx_jax.pose._prior import Prior
from asx_jax.projection import Schedule, Status

Method = Literal["posterior", "simplex"]

# The sizes that an eager call pads its rows to. Rows that share a view are cheap, so pad more.
_OWN_CHUNKS, _SHARED_CHUNKS = (8, 16), (64, 2048)
_DRAWS_AT_ONCE = 256


@overload
def lift(
    prior: Prior,
    points2d: ArrayLike,
    camera: ArrayLike | None = ...,
    *,
    method: Literal["posterior"] = ...,
    confidence: ArrayLike | None = ...,
    noise: ArrayLike | None = ...,
    robust: bool = ...,
    num_starts: int = ...,
    names: str | Sequence[str] | None = ...,
    shortlist: int | None = ...,
) -> PosteriorLift: ...
@overload
def lift(
    prior: Prior,
    points2d: ArrayLike,
    camera: ArrayLike | None = ...,
    *,
    method: Method,
    confidence: ArrayLike | None = ...,
    noise: ArrayLike | None = ...,
    robust: bool = ...,
    num_starts: int = ...,
    names: str | Sequence[str] | None = ...,
    shortlist: int | None = ...,
) -> Lift: ...
def lift(
    prior: Prior,
    points2d: ArrayLike,
    camera: ArrayLike | None = None,
    *,
    method: Method = "posterior",
    confidence: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    robust: bool = False,
    num_starts: int = 12,
    names: str | Sequence[str] | None = None,
    shortlist: int | None = SHORTLIST,
) -> Lift:
    """Find the 3D poses behind 2D joints, each by itself. For a video, see `lift_sequence`.

    The image's translation is always estimated, so the points may have any offset. The leading
    axes of the arguments broadcast. A batch is fastest if only `points2d` has such axes, and all
    its rows miss the same joints.

    The results have derivatives, in both modes, with respect to every array here and in the prior.
    Those of "posterior" may jump where the short list changes, but its results do not. Those of
    "simplex" belong to the simplex and face returned: where another takes over, the objective has
    a kink and the pose may jump. A missing joint has derivative 0.

    Args:
        prior: From `fit_prior` or `default_prior`, with J joints.
        points2d: Shape (..., K, 2), in any unit. NaN marks a missing joint.
        camera: Shape (..., 2, 3): takes the prior's units to those of `points2d`. With None, a
            weak-perspective camera is estimated for each pose.
        method: "posterior" averages over the simplices, each with its spread. "simplex" is the
            paper's rule: the pose on any simplex whose image is nearest, found exactly.
        confidence: Shape (..., K): multiplies each joint's squared error. 0 or NaN means missing.
        noise: Shape (...,): the standard deviation of a coordinate at confidence 1, in the units
            of `points2d`. By default 2% of the figure's radius, which is about 10 mm of a person.
        robust: Whether to use the Cauchy loss, which lowers the confidence of wrong detections.
        num_starts: How many simplices each propose a start for an unknown camera.
        names: Those of the K joints, or a key of `LAYOUTS`. Joints that the prior lacks are
            ignored with a warning, and those that only it has are inferred. The posterior then
            allows for a detector's placing a joint differently. With None, K must be J.
        shortlist: Over how many simplices the posterior of each pose is summed; None for all.

    Returns:
        A `Lift`, which for "posterior" is a `PosteriorLift`. Both methods estimate the camera and
        the robust confidences under the posterior. Passing those back in gives the same result.

    Raises:
        ValueError: For a wrong shape, or, outside `jit`, for infinity, a camera with NaN, or a
            negative confidence or noise. Under `jit` such a row gets `Status.INVALID`.

    Example:
        >>> from asx_jax.pose import default_prior
        >>> prior = default_prior()
        >>> usual = np.asarray(prior.model.sphere.center).reshape(17, 3)
        >>> fit = lift(prior, usual[:, :2], camera=np.eye(2, 3))
        >>> fit.pose.shape, fit.covariance.shape
        ((17, 3), (17, 3, 3))

    References:
        Wang, Flynn, Wang and Yuille, "Representing Data by a Mixture of Activated Simplices".
    """
    checks.check_choice(method, "method", get_args(Method))
    num_starts = checks.as_count(num_starts, "num_starts")
    common, rows, batch = split_arguments(as_arguments(prior, points2d, camera, confidence, noise))
    match = match_joints(prior, names, rows["points2d"].shape[-2])
    calibrates = camera is None or robust
    options = _Options(
        match=match,
        one_camera=bool(batch) and len(rows) == 1 and not calibrates,
        method=method,
        shortlist=_as_shortlist(shortlist),
        num_starts=num_starts if camera is None else 0,
        robust=bool(robust),
    )
    dtype, with_posterior = rows["points2d"].dtype, bool(calibrates or method == "posterior")
    prepared = call(_prepare, prior, dtype=dtype, with_posterior=with_posterior)
    chunks = _SHARED_CHUNKS if options.one_camera else _OWN_CHUNKS if batch else (1,)
    marked = Rows(rows, len(batch), chunks)
    return call(_lift_rows, prepared, common, marked, options=options, schedule="auto")


def objective(
    prior: Prior,
    points2d: ArrayLike,
    camera: ArrayLike | None = None,
    *,
    method: Method = "posterior",
    confidence: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    robust: bool = False,
    num_starts: int = 12,
    names: str | Sequence[str] | None = None,
    shortlist: int | None = SHORTLIST,
) -> jax.Array:
    """How badly the prior explains 2D joints: `lift(...).objective`, of shape (...,).

    The arguments are those of `lift`. Under `jit`, what only the pose needs is not computed.

    For "simplex" it is the paper's, in squared image units:

        min over simplices, their poses x and translations t of
            sum over joints j of  confidence[j] * |camera @ x[j] + t - points2d[j]|^2

    For "posterior" it is `-temperature * log(sum over simplices of evidence^(1 / temperature))`.
    A simplex's evidence is its probability times the density of the joints seen, with the pose
    and the translation integrated out. At temperature 1 and with `shortlist=None` this is their
    negative log likelihood. A short list leaves terms out, so it gives an upper bound.

    Example:
        >>> from asx_jax.pose import default_prior
        >>> prior, camera = default_prior(), np.eye(2, 3)
        >>> points = np.asarray(prior.model.sphere.center).reshape(17, 3)[:, :2]
        >>> bool(objective(prior, points, camera) < objective(prior, -points, camera))
        True
    """
    fit = lift(
        prior,
        points2d,
        camera,
        method=method,
        confidence=confidence,
        noise=noise,
        robust=robust,
        num_starts=num_starts,
        names=names,
        shortlist=shortlist,
    )
    return fit.objective


def sample(
    key: jax.Array,
    prior: Prior,
    points2d: ArrayLike,
    camera: ArrayLike,
    n: int,
    *,
    confidence: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    names: str | Sequence[str] | None = None,
    shortlist: int | None = SHORTLIST,
) -> jax.Array:
    """Draw poses from the posterior whose mean and covariance `lift` gives.

    The keywords are those of `lift`. For the robust loss, pass the `confidence` that it returned.

    Args:
        key: A random key.
        prior: From `fit_prior` or `default_prior`.
        points2d: Shape (..., K, 2), as for `lift`.
        camera: Shape (..., 2, 3). If it is unknown, pass the one that `lift` estimated.
        n: How many poses to draw for each row.

    Returns:
        Poses of shape (..., n, J, 3). Under `jit`, those of a row that is not valid are NaN.

    Example:
        >>> from asx_jax.pose import default_prior
        >>> unseen = np.full((17, 2), np.nan)
        >>> sample(jax.random.key(0), default_prior(), unseen, np.eye(2, 3), 5).shape
        (5, 17, 3)
    """
    key, n = checks.as_key(key), checks.as_count(n, "n")
    if camera is None:
        raise ValueError("sample needs a camera; pass lift(prior, points2d).camera")
    common, rows, batch = split_arguments(as_arguments(prior, points2d, camera, confidence, noise))
    match = match_joints(prior, names, rows["points2d"].shape[-2])
    numbers = np.arange(math.prod(batch), dtype=np.uint32).reshape(batch)
    numbered = Rows((rows, numbers), len(batch), _OWN_CHUNKS if batch else (1,))
    options: dict[str, Any] = {"n": n, "match": match, "shortlist": _as_shortlist(shortlist)}
    return call(_draw_rows, key, prior, common, numbered, schedule="auto", **options)


def _as_shortlist(value: int | None) -> int | None:
    return None if value is None else checks.as_count(value, "shortlist", minimum=2)


class _Options(NamedTuple):
    match: JointMatch
    one_camera: bool  # whether the rows differ only in their points
    method: Method
    shortlist: int | None
    num_starts: int  # 0 for a known camera
    robust: bool


class _Prepared(NamedTuple):
    """What depends on the prior alone, and so serves every chunk of rows."""

    cones: SimplexComplex
    origin: jax.Array
    coarse: Coarse | None  # None where no posterior is needed


def _prepare(prior: Prior, *, dtype: np.dtype, with_posterior: bool) -> _Prepared:
    prior = staged(prior, dtype)
    mixture = as_mixture(prior)
    coarse = as_coarse(mixture) if with_posterior else None
    cones = as_cones(prior.model.complex, prior.scale * prior.reach)
    return _Prepared(cones, mixture.origin, coarse)


def _lift_rows(
    prepared: _Prepared, common: Arrays, rows: Arrays, *, options: _Options, schedule: Schedule
) -> Lift:
    """Lift n rows: all under one view if they have the same, and otherwise each under its own."""
    match, one_camera, method, shortlist, num_starts, robust = options
    cones, origin, coarse = prepared
    observed = jax.vmap(lambda row: observe(common | row, match))(rows)
    if coarse is not None and (robust or num_starts):
        each = functools.partial(calibrate, coarse, num_starts=num_starts, robust=robust)
        observed = map_in_blocks(each, observed, footprint(origin, SHORTLIST), schedule)

    def together(observed: Detection) -> Lift:
        if coarse is None or method == "simplex":
            return _lift_simplex(cones, origin, observed, schedule)
        return lift_posterior(coarse, observed, shortlist, schedule)

    count = len(cones.mask)
    floats = footprint(origin, min(shortlist or count, count) if method == "posterior" else count)
    seen = observed.confidence if one_camera else None
    lifted = map_measurements(together, observed, seen, floats, schedule)
    confidence = match.restore(lifted.confidence, rows["points2d"].shape[1])
    return dataclasses.replace(lifted, confidence=confidence)


def _lift_simplex(
    cones: SimplexComplex, origin: jax.Array, observed: Detection, schedule: Schedule
) -> Lift:
    """Equation 7, for observations with one view, on cones that stand at `origin` (3 J,)."""
    view = WeightedCamera(observed.camera[0], observed.confidence[0])
    images = lax.collapse(jax.vmap(view.of_points)(observed.points), 1)
    images -= view.measurement.image(origin[None])
    found = nearest_image(cones, view.measurement, images, schedule)
    poses = (origin[None] + found.mean).reshape(len(images), -1, 3)
    observed = observed._replace(status=jnp.maximum(observed.status, found.status))
    as_lifts = jax.vmap(Detection.as_lift, (0, None, 0, 0, 0))
    return as_lifts(observed, view, poses, found.sq_distance, found.simplex)


def _draw_rows(
    key: jax.Array,
    prior: Prior,
    common: Arrays,
    numbered: tuple[Arrays, jax.Array],
    *,
    n: int,
    match: JointMatch,
    shortlist: int | None,
    schedule: Schedule,
) -> jax.Array:
    rows, _ = numbered
    prior = staged(prior, rows["points2d"].dtype)
    mixture, roots = as_mixture(prior), as_displacements(prior, prior.factor)
    coarse = as_coarse(mixture)

    def draws(row: tuple[Arrays, jax.Array]) -> jax.Array:
        given, number = row
        one = observe(common | given, match)
        view = one.whitening_view(mixture.size_in_image(one.camera))
        index, log_taper = choose(coarse, view, one.points, shortlist)
        posterior = infer(mixture, index, log_taper, view, one.points)
        each = functools.partial(posterior.draw, roots=roots[index], view=view)
        keys = jax.random.split(jax.random.fold_in(key, number), n)
        poses = lax.map(each, keys, batch_size=_DRAWS_AT_ONCE)
        return jnp.where(one.status == Status.INVALID.value, jnp.nan, poses)

    components = (shortlist or len(roots)) + min(n, _DRAWS_AT_ONCE)
    return map_in_blocks(draws, numbered, footprint(mixture.origin, components), schedule)
