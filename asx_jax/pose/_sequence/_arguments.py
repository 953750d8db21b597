"""The arguments of `lift_sequence` and `sequence_costs`: checked, and under `jit` made harmless."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from asx_jax._runtime import ArrayLike, Closure, checks, resize
from asx_jax.pose._match import match_joints, skeleton_of
from asx_jax.pose._observation import check_values, detected, is_bad
from asx_jax.pose._prior import Prior, check_prior
from asx_jax.pose._sequence._body import Anatomy
from asx_jax.pose._sequence._objective import BUILT_IN
from asx_jax.pose._sequence._pinhole import Cameras, PinholeCamera, as_cameras
from asx_jax.pose._sequence._problem import ClipOptions, Penalty, Term, TracedTerm, Window, or_first

# The tolerance and the most steps, by the bytes of a float. Derivatives are exact only at the
# minimum, so both are near the rounding error, which grows with the joints.
_STOPPING, _USUAL_JOINTS = {4: (1e-7, 300), 8: (1e-12, 1000)}, 17
_LEAST_CONFIDENCE = 1e-6  # less counts as missing, since derivatives in it would overflow
_MOST_SKEW = 1e-2  # of a rotation, whose entries may have been rounded


class ClipArguments(NamedTuple):
    """A call's arguments, in one dtype and in the prior's joints."""

    anatomy: Anatomy
    cameras: Cameras
    options: ClipOptions
    frames: Window  # all F of them. Which are present, and which follow, is left to each window
    used: jax.Array  # (), int32: how many are real
    stacked: bool  # whether the points came with an axis V

    @property
    def is_possible(self) -> jax.Array:
        """Shape (), bool: whether there can be that many real frames, which `jit` leaves open."""
        return (self.used >= 1) & (self.used <= len(self.frames.points))


def as_clip(
    prior: Prior,
    points2d: ArrayLike,
    camera: PinholeCamera | None,
    *,
    names: str | Sequence[str] | None = None,
    confidence: ArrayLike | None = None,
    frame_rate: ArrayLike = 30.0,
    image_size: ArrayLike | None = None,
    height: ArrayLike | None = None,
    noise: ArrayLike | None = None,
    smoothing: ArrayLike = 1.0,
    rigid: bool = True,
    robust: bool = True,
    up: ArrayLike | None = None,
    floor: bool = True,
    num_frames: ArrayLike | None = None,
    penalty: Callable[[jax.Array], jax.Array] | None = None,
    terms: Mapping[str, Term] | None = None,
    weights: Mapping[str, ArrayLike] | None = None,
    camera_path: tuple[ArrayLike, ArrayLike] | None = None,
    tolerance: float | None = None,
    max_steps: int | None = None,
) -> ClipArguments:
    """The arguments as `lift_sequence` describes them, checked."""
    check_prior(prior)
    points, weight, used, stacked = _as_views(points2d, confidence, num_frames)
    (count, num_cameras, num_observed, _), dtype = points.shape, points.dtype
    cameras = _cameras_for(camera, image_size, num_cameras, dtype)
    match = match_joints(prior, names, num_observed)
    points, weight = match.select(points, 2, np.nan), match.select(weight, 2, 0.0)
    anatomy = Anatomy.of(skeleton_of(prior), match.allowance)
    pose = jax.ShapeDtypeStruct((count, prior.num_joints, 3), dtype)
    path, beside = _as_path(camera_path, points, used), (prior, points, cameras)
    traced, rows = {}, {}
    for name, term in _as_mapping(terms, "terms", "Terms").items():
        traced[name], rows[name] = _as_term(name, term, pose, used, beside)
    if tolerance is None:
        tolerance = _STOPPING[dtype.itemsize][0] * max(1, prior.num_joints / _USUAL_JOINTS)
    max_steps = _STOPPING[dtype.itemsize][1] if max_steps is None else max_steps
    added = [*traced] if penalty is None else [*traced, "penalty"]
    flags = {"floor": floor and anatomy.chain, "rigid": rigid, "robust": robust}
    options = ClipOptions(
        frame_rate=checks.as_scalar(frame_rate, "frame_rate", dtype),
        height=_as_height(height, anatomy, num_cameras, dtype),
        noise=_as_optional(noise, "noise", dtype),
        smoothing=checks.as_scalar(smoothing, "smoothing", dtype, allow_zero=True),
        up=_as_up(up, dtype),
        moving=np.bool_(camera_path is not None),  # type: ignore[arg-type]
        tolerance=checks.as_scalar(tolerance, "tolerance", dtype, allow_zero=True),
        max_steps=np.int32(checks.as_count(max_steps, "max_steps")),  # type: ignore[arg-type]
        weights=_as_weights(weights, [*BUILT_IN, *added], dtype),
        terms=traced,
        penalty=None if penalty is None else _as_penalty(penalty, pose, beside),
        **{name: np.bool_(bool(flag)) for name, flag in flags.items()},  # type: ignore[arg-type]
    )
    frames = Window(points, weight, *path, rows, motion=None, present=None, follows=None)  # type: ignore[arg-type]
    return ClipArguments(anatomy, cameras, options, frames, used, stacked)


def with_motion(clip: ClipArguments, motion: ArrayLike, name: str) -> ClipArguments:
    """The arguments with a motion (F, J, 3), which is the caller's argument of that `name`."""
    points = clip.frames.points
    poses, shape = checks.as_float(motion, name), (len(points), points.shape[2], 3)
    if poses.shape != shape:
        raise ValueError(
            f"{name} must have shape {shape}: the frames of points2d, in the prior's joints; "
            f"not {poses.shape}"
        )

    def check(poses: np.ndarray, used: np.ndarray) -> None:
        check_values(name, poses[:used], ("frame", "joint"), 1)

    checks.require(check, poses, clip.used)
    return clip._replace(frames=clip.frames._replace(motion=poses.astype(points.dtype)))


def _as_views(
    points2d: ArrayLike, confidence: ArrayLike | None, num_frames: ArrayLike | None
) -> tuple[jax.Array, jax.Array, jax.Array, bool]:
    """Points (F, V, J, 2), confidences (F, V, J), the frames in use, and if there was an axis V."""
    points = checks.as_float(points2d, "points2d")
    if points.ndim not in (3, 4) or points.shape[-1] != 2:
        raise ValueError(
            "points2d must have shape (frames, joints, 2) or (cameras, frames, joints, 2), "
            f"not {points.shape}; map over several clips with vmap"
        )
    if 0 in points.shape:
        raise ValueError(f"points2d is empty: its shape is {points.shape}")
    shape = points.shape[:-1]
    weight = checks.as_float(1.0 if confidence is None else confidence, "confidence")
    if weight.ndim > len(shape) or any(
        n not in (1, m) for n, m in zip(weight.shape[::-1], shape[::-1], strict=False)
    ):
        raise ValueError(f"confidence must have shape {shape}, as points2d has, not {weight.shape}")
    weight = weight.__array_namespace__().broadcast_to(weight.astype(points.dtype), shape)
    used = checks.as_real(shape[-2] if num_frames is None else num_frames, "num_frames")
    if used.ndim or used.dtype.kind not in "iu":
        raise ValueError(f"num_frames must be one integer, not {num_frames!r:.60}")
    checks.require(_check_views, points, weight, used)
    if points.ndim == 3:
        return points[:, None], weight[:, None], used.astype(np.int32), False
    return points.swapaxes(0, 1), weight.swapaxes(0, 1), used.astype(np.int32), True


def _check_views(points: np.ndarray, weight: np.ndarray, used: np.ndarray) -> None:
    if not 1 <= used <= weight.shape[-2]:
        raise ValueError(f"num_frames must be from 1 to {weight.shape[-2]}, not {used}")
    axes = ("camera", "frame", "joint")[-weight.ndim :]
    check_values("points2d", points[..., :used, :, :], axes, 1)
    check_values("confidence", weight[..., :used, :], axes)


def _cameras_for(
    camera: PinholeCamera | None, image_size: ArrayLike | None, count: int, dtype: np.dtype
) -> Cameras:
    """`count` stacked cameras: those given, or one guessed from the size of its image."""
    if camera is None:
        if count > 1:
            raise ValueError(
                f"points2d holds the views of {count} cameras, so camera must calibrate them; "
                "map over several clips with vmap"
            )
        if image_size is None:
            raise ValueError(
                "pass camera=PinholeCamera(intrinsics), or image_size=(width, height) to guess it"
            )
        camera = PinholeCamera.from_image_size(image_size)
    cameras, _ = as_cameras(camera, dtype)
    if len(cameras.intrinsics) != count:
        raise ValueError(
            f"camera holds {len(cameras.intrinsics)} cameras, but points2d the views of {count}"
        )
    if count > 1 and camera.translation is None:
        raise ValueError("several cameras need their rotation and translation in one world")
    checks.require(_check_cameras, cameras)
    return cameras


def _check_cameras(cameras: Cameras) -> None:
    for name, array in cameras._asdict().items():
        if not np.isfinite(array).all():
            raise ValueError(f"camera.{name} has NaN or infinity")
    intrinsics = cameras.intrinsics
    if (intrinsics[:, (0, 1), (0, 1)] <= 0).any() or not np.allclose(intrinsics[:, 2], (0, 0, 1)):
        raise ValueError(
            "camera.intrinsics must be [[fx, skew, cx], [0, fy, cy], [0, 0, 1]] with fx and fy "
            "positive; MATLAB's is the transpose of that"
        )
    if not _is_rotation(cameras.rotation).all():
        raise ValueError("camera.rotation must be a rotation: orthonormal, with determinant 1")


def _is_rotation(matrices: np.ndarray | jax.Array) -> np.ndarray:
    skew = np.abs(matrices @ matrices.mT - np.eye(3)).max(axis=(1, 2))
    return (skew <= _MOST_SKEW) & (np.linalg.det(matrices) > 0)


def _as_path(path: Any, points: jax.Array, used: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Rotations (F, 3, 3) and translations (F, 3). A fixed camera's move nothing."""
    count = len(points)
    if path is None:
        path = np.broadcast_to(np.eye(3), (count, 3, 3)), np.zeros((count, 3))
    if not isinstance(path, tuple | list) or len(path) != 2:
        raise ValueError(f"camera_path must be a pair (rotation, translation), not {path!r:.60}")
    rotation, translation = (checks.as_float(x, "camera_path").astype(points.dtype) for x in path)
    if (rotation.shape, translation.shape) != ((count, 3, 3), (count, 3)):
        raise ValueError(
            f"camera_path must have shapes ({count}, 3, 3) and ({count}, 3), for the {count} "
            f"frames of points2d, not {rotation.shape} and {translation.shape}"
        )
    checks.require(_check_path, rotation, translation, used)
    return rotation, translation


def _check_path(rotation: np.ndarray, translation: np.ndarray, used: np.ndarray) -> None:
    check_values("camera_path's rotation", rotation[:used], ("frame",), 2)
    check_values("camera_path's translation", translation[:used], ("frame",), 1)
    if not (proper := _is_rotation(rotation[:used])).all():
        raise ValueError(
            "camera_path's rotation must be orthonormal, with determinant 1, but in frame "
            f"{proper.argmin()} it is not"
        )


def _as_height(
    height: ArrayLike | None, anatomy: Anatomy, num_cameras: int, dtype: np.dtype
) -> jax.Array:
    """The height to scale the figure to, or 0 for none."""
    if height is not None and not anatomy.chain:
        raise ValueError(
            "height needs a prior whose skeleton names both ankles, knees, hips and shoulders"
        )
    if height is not None and num_cameras > 1:
        checks.warn("ignoring height, since several cameras measure the scale")
    return _as_optional(height if num_cameras == 1 else None, "height", dtype)


def _as_optional(value: ArrayLike | None, name: str, dtype: np.dtype) -> jax.Array:
    """A positive number, or 0 for None."""
    return checks.as_scalar(0.0 if value is None else value, name, dtype, allow_zero=value is None)


def _as_up(up: ArrayLike | None, dtype: np.dtype) -> jax.Array:
    """A direction (3,), or zeros for None."""
    vector = checks.as_float(np.zeros(3) if up is None else up, "up").astype(dtype)
    if vector.shape != (3,):
        raise ValueError(f"up must have shape (3,), not {vector.shape}")
    if up is not None:
        checks.require(_check_up, vector)
    return vector


def _check_up(up: np.ndarray) -> None:
    if not (np.isfinite(up).all() and up.any()):
        raise ValueError(f"up must be finite and not zero, not {up.tolist()}")


def _as_mapping(value: Any, name: str, what: str) -> Mapping[str, Any]:
    if value is None or (isinstance(value, Mapping) and all(isinstance(k, str) for k in value)):
        return value or {}
    raise ValueError(f"{name} must be a dict from names to {what}, not {value!r:.60}")


def _as_weights(weights: Any, names: list[str], dtype: np.dtype) -> dict[str, jax.Array]:
    """A weight for each of the terms' `names`, so that giving one compiles nothing."""
    given = _as_mapping(weights, "weights", "numbers")
    if unknown := [name for name in given if name not in names]:
        raise ValueError(f"weights has {unknown[0]!r}, but the terms are {', '.join(names)}")
    return {
        name: checks.as_scalar(given.get(name, 1.0), f"weights[{name!r}]", dtype, allow_zero=True)
        for name in names
    }


def _as_penalty(penalty: Callable, pose: jax.ShapeDtypeStruct, beside: object) -> Penalty:
    """The `penalty`, traced for a `pose` (F, J, 3), `beside` the call's other arrays."""
    if not callable(penalty):
        raise ValueError(f"penalty must be a function of the pose, not {penalty!r:.60}")
    traced = Closure.of(penalty, pose, beside=beside)
    if (shapes := [getattr(out, "shape", None) for out in traced.result_types]) != [()]:
        raise ValueError(f"penalty must return one number, not arrays of shapes {shapes}")
    return Penalty(traced, pose.shape[0])


def _as_term(
    name: str, term: Term, pose: jax.ShapeDtypeStruct, used: jax.Array, beside: object
) -> tuple[TracedTerm, Any]:
    """The term, traced for part of a `pose` (F, J, 3), and its `per_frame` with F rows."""
    label, count = f"terms[{name!r}]", pose.shape[0]
    if name in BUILT_IN or name == "penalty":
        raise ValueError(f"{label}: that name is taken, as are {', '.join(BUILT_IN)} and penalty")
    checks.check_type(term, label, Term, "Term(function, per_frame, shared)")
    if not callable(term.function):
        raise ValueError(f"{label}.function must be a function, not {term.function!r:.60}")
    if (span := checks.as_count(term.span, f"{label}.span")) > 3:
        raise ValueError(f"{label}.span must be 1, 2 or 3, not {span}")

    def as_array(field: str, leaf: Any) -> jax.Array:
        array = checks.as_real(leaf, f"{label}.{field}")
        is_float = jnp.issubdtype(array.dtype, jnp.floating)
        return array.astype(pose.dtype if is_float else jax.dtypes.canonicalize_dtype(array.dtype))

    def as_rows(leaf: Any) -> jax.Array:
        array = as_array("per_frame", leaf)
        if array.shape[:1] not in ((count,), (max(count - span + 1, 0),)):
            raise ValueError(
                f"{label}.per_frame must hold arrays with a row for each of the {count} frames of "
                f"points2d, not one of shape {array.shape}"
            )
        return resize(array, (count,), None)

    def check(rows: Any, shared: Any, used: np.ndarray) -> None:
        if any(np.isnan(leaf).any() for leaf in jax.tree.leaves(shared)):
            raise ValueError(f"{label}.shared holds NaN")
        for leaf in jax.tree.leaves(rows):
            if len(where := np.argwhere(np.isnan(leaf[: max(used - span + 1, 0)]))):
                raise ValueError(
                    f"{label}.per_frame holds NaN in frame {where[0, 0]}; give a missing reading "
                    "any value and a weight of 0"
                )

    rows = jax.tree.map(as_rows, term.per_frame)
    shared = jax.tree.map(functools.partial(as_array, "shared"), term.shared)
    checks.require(check, rows, shared, used)
    poses = jax.ShapeDtypeStruct((span, *pose.shape[1:]), pose.dtype)
    row = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), rows)
    try:
        traced = Closure.of(term.function, poses, row, shared, beside=(beside, rows, shared))
    except (TypeError, ValueError, IndexError) as error:
        shapes = ", ".join(str(jax.tree.map(np.shape, each)) for each in (poses, row, shared))
        raise ValueError(
            f"{label}.function fails for (poses, row, shared) of shapes {shapes}: {error}"
        ) from error
    types = traced.result_types
    if not types or not all(jnp.issubdtype(each.dtype, jnp.floating) for each in types):
        raise ValueError(f"{label}.function must return residuals as floats, not {types}")
    return TracedTerm(traced, shared, span), rows


def made_harmless(
    cameras: Cameras, options: ClipOptions, window: Window
) -> tuple[Cameras, ClipOptions, Window, jax.Array]:
    """A window's arguments, or harmless ones in their place, and whether they were valid."""
    points = jnp.where(window.present[:, None, None, None], window.points, 0)
    confidence = jnp.where(window.present[:, None, None], window.confidence, 0)
    rows, shared = {}, [term.shared for term in options.terms.values()]
    for name, term in options.terms.items():
        applies = term.applies(window.present, window.follows)
        rows[name] = jax.tree.map(functools.partial(_usable_rows, applies), window.rows[name])
    names = "frame_rate", "height", "noise", "smoothing", "weights"
    numbers = {name: getattr(options, name) for name in names}
    geometry = cameras, options.up, window.rotation, window.translation, window.motion
    faults = [is_bad("points2d", points), is_bad("confidence", confidence)]
    faults += [cameras.intrinsics[:, (0, 1), (0, 1)] <= 0, options.frame_rate <= 0]
    faults += [~jnp.isfinite(leaf) for leaf in jax.tree.leaves(geometry)]
    faults += [is_bad("noise", jnp.stack(jax.tree.leaves(numbers)))]
    faults += [jnp.isnan(leaf) for leaf in jax.tree.leaves((rows, shared))]
    valid = ~jnp.stack([fault.any() for fault in faults]).any()

    def instead(tree: Any, harmless: Any) -> Any:
        return jax.tree.map(lambda x: jnp.where(valid, x, jnp.array(harmless, x.dtype)), tree)

    identity = jnp.eye(3, dtype=points.dtype)[None]
    cameras = Cameras._make(map(instead, cameras, (identity, identity, 0, 0)))
    terms = {
        name: dataclasses.replace(term, shared=instead(term.shared, 1))
        for name, term in options.terms.items()
    }
    options = options._replace(up=instead(options.up, 0), terms=terms, **instead(numbers, 1))
    usable = valid & (confidence >= _LEAST_CONFIDENCE)
    points, confidence = detected(points, jnp.where(usable, confidence, 0))
    window = window._replace(
        points=points,
        confidence=confidence,
        rotation=instead(window.rotation, identity),
        translation=instead(window.translation, 0),
        rows=instead(rows, 1),
        motion=instead(window.motion, 0),
    )
    return cameras, options, window, valid


def _usable_rows(applies: jax.Array, rows: jax.Array) -> jax.Array:
    """A term's rows (F, ...), without what those hold where it does not apply (F,)."""
    return jnp.where(applies.any(), or_first(applies, rows), jnp.ones_like(rows))
