"""From 2D joints to 3D poses: the public calls, and which poses can share their work."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from asx_jax import _rows, _sharding
from asx_jax._runtime import checks
from asx_jax._runtime.checks import ArrayLike
from asx_jax.pose import _posterior, _simplex
from asx_jax.pose._batch import Batched, as_rows, batch_shape
from asx_jax.pose._calibrate import calibrate
from asx_jax.pose._mixture import as_displacements, as_mixture
from asx_jax.pose._prior import Prior
from asx_jax.pose._result import Lift
from asx_jax.pose._sighting import Sighting, as_arguments, make_sighting
from asx_jax.projection import Status


class _Method(NamedTuple):
    """A way to lift, as the steps that depend on the prior, then the view, then the points."""

    expand: Callable[[Prior], Any]
    prepare: Callable[[Any, Sighting], Any]
    lift_alike: Callable[[Any, Sighting], Lift]
    lift_one: Callable[[Any, Sighting], Lift]


_METHODS = {
    "posterior": _Method(
        as_mixture, _posterior.prepare, _posterior.lift_alike, _posterior.lift_one
    ),
    "simplex": _Method(_simplex.as_cones, _simplex.prepare, _simplex.lift_alike, _simplex.lift_one),
}

_OWN_CHUNKS = (1, 8)  # a pose with a view of its own takes milliseconds, so pad few
_ACCELERATOR_BLOCK = 64  # such poses in lockstep; each holds about 30 kB for each simplex
_SMALLEST_GROUP = 4  # for fewer poses, preparing their view costs more than it saves

Arrays = dict[str, Any]


def lift(
    prior: Prior,
    points2d: ArrayLike,
    camera: ArrayLike | None = None,
    *,
    method: str = "posterior",
    confidence: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    robust: bool = False,
    num_starts: int = 12,
) -> Lift:
    """Find the 3D poses behind 2D joints.

    The image's translation is always estimated, so the points may have any offset. The leading
    axes of the arguments broadcast. Poses that share their camera, confidences, noise and missing
    joints share most of the work, which `vmap` would hide: pass them as one batch.

    The results have derivatives, in both modes, with respect to every array here and in the prior.
    Those of "posterior" are smooth. Those of "simplex" belong to the simplex and face returned:
    where another takes over, the objective has a kink and the pose may jump. An estimated camera
    can jump too, when another start wins. A missing joint has derivative 0.

    Args:
        prior: From `fit_prior`.
        points2d: Shape (..., J, 2), in any unit. NaN marks a missing joint.
        camera: Shape (..., 2, 3): takes the prior's units to those of `points2d`. With None, a
            weak-perspective camera is estimated for each pose.
        method: "posterior" averages over the simplices, each with its spread. "simplex" is the
            paper's rule: the pose on any simplex whose image is nearest, found exactly.
        confidence: Shape (..., J): multiplies each joint's squared error. 0 or NaN means missing.
        noise: Shape (...,): the standard deviation of a coordinate at confidence 1, in the units
            of `points2d`. By default 2% of the figure's radius, which is about 10 mm of a person.
        robust: Whether to use the Cauchy loss, which lowers the confidence of wrong detections.
        num_starts: From how many directions to search for an unknown camera.

    Returns:
        A `Lift`, which for "posterior" is a `PosteriorLift`. Both methods estimate the camera and
        the robust confidences under the posterior. Passing those back in gives the same result.

    Raises:
        ValueError: For a wrong shape, or, outside `jit`, for infinity, a camera with NaN, or a
            negative confidence or noise. Under `jit` such a row gets `Status.INVALID`.
    """
    checks.check_choice(method, "method", tuple(_METHODS))
    num_starts = checks.as_count(num_starts, "num_starts")
    arguments = as_arguments(prior, points2d, camera, confidence, noise)
    batch, common, rows = _divided(arguments)
    if camera is None or robust:
        options = {"num_starts": num_starts if camera is None else 0, "robust": bool(robust)}
        lifted = _map_own(_lifter, prior, common, rows, method=method, **options)
    elif _is_on_host(prior, common, rows):
        lifted = _lift_in_groups(prior, common, jax.tree.map(np.asarray, rows), method)
    elif len(rows) > 1 or _rows.num_rows(rows) < _SMALLEST_GROUP:
        lifted = _map_own(_lifter, prior, common, rows, method=method)
    else:
        points = rows["points2d"]
        complete = checks.is_readable(points) and not np.isnan(np.asarray(points)).any()
        lifted = _rows.map_rows(_lift_rows, (prior, common), rows, method=method, complete=complete)
    return _rows.unflatten_batch(lifted, batch)


def objective(
    prior: Prior,
    points2d: ArrayLike,
    camera: ArrayLike | None = None,
    *,
    method: str = "posterior",
    confidence: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    robust: bool = False,
    num_starts: int = 12,
) -> jax.Array:
    """How badly the prior explains 2D joints: `lift(...).objective`, of shape (...,).

    The arguments are those of `lift`. Under `jit`, what only the pose needs is not computed.

    For "simplex" it is the paper's, in squared image units:

        min over simplices, their poses x and translations t of
            sum over joints j of  confidence[j] * |camera @ x[j] + t - points2d[j]|^2

    For "posterior" it is `-temperature * log(sum over simplices of evidence^(1 / temperature))`.
    A simplex's evidence is its probability times the density of the joints seen, with the pose
    and the translation integrated out. At temperature 1 this is their negative log likelihood.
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
) -> jax.Array:
    """Draw poses from the posterior whose mean and covariance `lift` gives.

    Args:
        key: A random key.
        prior: From `fit_prior`.
        points2d: Shape (..., J, 2), as for `lift`.
        camera: Shape (..., 2, 3). If it is unknown, pass the one that `lift` estimated.
        n: How many poses to draw for each row.
        confidence: As for `lift`. For the robust loss, pass the one that `lift` returned.
        noise: As for `lift`.

    Returns:
        Poses of shape (..., n, J, 3). Under `jit`, those of a row that is not valid are NaN.
    """
    key, n = checks.as_key(key), checks.as_count(n, "n")
    if camera is None:
        raise ValueError("sample needs a camera; pass lift(prior, points2d).camera")
    batch, common, rows = _divided(as_arguments(prior, points2d, camera, confidence, noise))
    common["seed"] = jax.random.bits(key, (2,), jnp.uint32)
    rows["index"] = np.arange(_rows.num_rows(rows), dtype=np.uint32)
    return _rows.unflatten_batch(_map_own(_drawer, prior, common, rows, n=n), batch)


def _divided(arguments: Batched) -> tuple[tuple[int, ...], Arrays, Arrays]:
    """The batch shape, the arguments that all rows have in common, and the rest as rows."""
    batch, common, rows = batch_shape(arguments), {}, {}
    for name, (array, ndim) in arguments.items():
        if array.ndim == ndim and name != "points2d":
            common[name] = array
        else:
            rows[name] = as_rows(array, ndim, batch)
    return batch, common, rows


def _is_on_host(prior: Prior, common: Arrays, rows: Arrays) -> bool:
    """Whether the call is concrete and on one CPU device, so that NumPy can sort its rows."""
    leaves = jax.tree.leaves((prior, common, rows, jax.device_put(np.False_)))
    if checks.is_traced(leaves) or _sharding.find_split(rows, (prior, common)) is not None:
        return False
    return all(map(checks.is_on_host, leaves))


def _staged(prior: Prior, given: Arrays) -> Prior:
    """The prior in the arguments' dtype, and hidden from XLA's constant folding.

    Where a caller's `jit` closes over the prior, folding its products would take seconds.
    """
    prior, dtype = lax.optimization_barrier(prior), given["points2d"].dtype
    return jax.tree.map(lambda x: x.astype(dtype) if x.dtype.kind == "f" else x, prior)


# Poses with views of their own.


def _map_own(
    f: Callable[..., Any], prior: Prior, common: Arrays, rows: Arrays, **static: Any
) -> Any:
    """Apply the function `f(prior, **static)` to each row's arguments."""
    return _rows.map_rows(_each, (prior, common), rows, chunks=_OWN_CHUNKS, function=f, **static)


def _each(shared: tuple[Prior, Arrays], rows: Arrays, *, function: Any, **static: Any) -> Any:
    prior, common = shared
    of_arguments = function(_staged(prior, rows), **static)
    one = jax.checkpoint(lambda row: of_arguments(common | row))
    if jax.default_backend() == "cpu":
        return lax.map(one, rows)
    return _rows.in_blocks(jax.vmap(one), rows, _ACCELERATOR_BLOCK)


def _lifter(
    prior: Prior, *, method: str, num_starts: int = 0, robust: bool = False
) -> Callable[[Arrays], Lift]:
    expanded = _METHODS[method].expand(prior)
    mixture = expanded if method == "posterior" else as_mixture(prior)

    def lift_one(given: Arrays) -> Lift:
        seen = make_sighting(given)
        if num_starts or robust:
            seen = calibrate(mixture, seen, num_starts=num_starts, robust=robust)
        return _METHODS[method].lift_one(expanded, seen)

    return lift_one


def _drawer(prior: Prior, *, n: int) -> Callable[[Arrays], jax.Array]:
    mixture, roots = as_mixture(prior), as_displacements(prior, prior.factor)

    def draw(given: Arrays) -> jax.Array:
        key = jax.random.wrap_key_data(given.pop("seed"), impl="threefry2x32")
        key, seen = jax.random.fold_in(key, given.pop("index")), make_sighting(given)
        poses = _posterior.draw(key, mixture, roots, seen, n)
        return jnp.where(seen.status == Status.INVALID.value, jnp.nan, poses)

    return draw


# Poses that share a view.


def _prepare(arguments: tuple[Prior, Arrays], *, method: str) -> Any:
    prior, given = arguments
    expanded = _METHODS[method].expand(_staged(prior, given))
    return _METHODS[method].prepare(expanded, make_sighting(given))


def _lift_alike(shared: tuple[Any, Arrays], rows: Arrays, *, method: str) -> Lift:
    prepared, common = shared
    seen = jax.vmap(lambda row: make_sighting(common | row))(rows)
    return _METHODS[method].lift_alike(prepared, seen)


def _lift_rows(shared: tuple[Prior, Arrays], rows: Arrays, *, method: str, complete: bool) -> Lift:
    """Rows that differ only in their points: alike, unless they miss different joints."""
    (prior, common), points = shared, rows["points2d"]

    def alike() -> Lift:
        prepared = _prepare((prior, common | {"points2d": points[0]}), method=method)
        return _lift_alike((prepared, common), rows, method=method)

    if complete:
        return alike()
    missing = jnp.isnan(points).any(axis=2)
    apart = functools.partial(_each, shared, rows, function=_lifter, method=method)
    return lax.cond((missing == missing[:1]).all(), alike, apart)


def _lift_in_groups(prior: Prior, common: Arrays, rows: Arrays, method: str) -> Lift:
    """Sort concrete rows by their view, and prepare once each view that several share."""
    groups, rest = _groups(rows)
    parts = []
    for members in groups:
        view = common | {name: array[members[0]] for name, array in rows.items()}
        prepared = _rows.on_whole(_prepare, (prior, view), method=method)
        del view["points2d"]
        points = {"points2d": rows["points2d"][members]}
        parts.append(_rows.map_rows(_lift_alike, (prepared, view), points, method=method))
    if len(rest) or not groups:
        apart = {name: array[rest] for name, array in rows.items()}
        parts.append(_map_own(_lifter, prior, common, apart, method=method))
    if len(parts) == 1:
        return parts[0]
    order = np.argsort(np.concatenate([*groups, rest]))
    return _rows.to_device(jax.tree.map(lambda *leaves: np.concatenate(leaves)[order], *parts))


def _groups(rows: Arrays) -> tuple[list[np.ndarray], np.ndarray]:
    """The indices of each large enough group of rows with one view, and those of the rest."""
    n = _rows.num_rows(rows)
    if n < _SMALLEST_GROUP:
        return [], np.arange(n)
    views = rows | {"points2d": np.isnan(rows["points2d"])}
    keys = np.hstack(
        [np.ascontiguousarray(x).reshape(n, -1).view(np.uint8) for x in views.values()]
    )
    if (keys == keys[0]).all():
        return [np.arange(n)], np.arange(0)
    _, group, sizes = np.unique(keys.view(f"V{keys.shape[1]}")[:, 0], False, True, True)
    members = np.split(np.argsort(group, stable=True), np.cumsum(sizes)[:-1])
    large = [indices for indices in members if len(indices) >= _SMALLEST_GROUP]
    return large, np.flatnonzero(sizes[group] < _SMALLEST_GROUP)
