"""From a clip of 2D joints to steady 3D motion: the public call."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import jax
import numpy as np

from asx_jax import _runtime
from asx_jax._runtime import ArrayLike, Rows, checks
from asx_jax.pose._match import match_joints, skeleton_of
from asx_jax.pose._prior import Prior, check_prior
from asx_jax.pose._sequence import _windows
from asx_jax.pose._sequence._arguments import as_height, as_optional, as_views, cameras_for
from asx_jax.pose._sequence._body import Anatomy
from asx_jax.pose._sequence._objective import Options, Subject
from asx_jax.pose._sequence._observations import Clip
from asx_jax.pose._sequence._pinhole import PinholeCamera
from asx_jax.pose._sequence._window import Lifted, lift_windows, steady_limbs
from asx_jax.projection import Status

# The tolerance and the most steps, by the bytes of a float. Double precision is asked for to check
# derivatives, which are exact only at the minimum.
_STOPPING = {4: (5e-3, 100), 8: (1e-12, 1000)}

Progress = Callable[[int, int], object]
Lifter = Callable[[Subject, Clip], Lifted]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class SequenceLift:
    """The 3D motion behind a clip of F frames, in the prior's J joints.

    Attributes:
        pose: Shape (F, J, 3), with its position: in the camera's frame, or in the world's if the
            camera has a rotation and translation.
        covariance: Shape (F, J, 3, 3): of each joint about its frame's centroid, at the clip's
            scale. It leaves out where the whole figure is, which one camera knows far less well.
        position_covariance: Shape (F, 3, 3): of that centroid.
        heading: Shape (F,), in radians: the figure's turn about `up`, anticlockwise from above.
            At 0, a figure from `face_forward` faces the first camera.
        up: Shape (3,): the unit vertical, which is the prior's y axis, in the frame of `pose`.
        limb_lengths: Shape (J - 1,), in the order of the skeleton's bones; (0,) without a skeleton.
        confidence: Shape (F, J), or (V, F, J): as used. It is 0 for a missing joint, and falls
            towards 0 for a wrong detection.
        swapped: Of the same shape, bool: where left and right were exchanged back.
        objective: Shape (): the minimum. It is infinite where the status is `INVALID`.
        status: Shape (), int32: a `Status`. With `STEP_LIMIT` the motion is usable, and its
            derivatives are rough. `DEGENERATE` means that no frame shows three joints apart: the
            pose is then finite, but comes from the prior.
        num_steps: Shape (), int32: how many steps the descent took.
    """

    pose: jax.Array
    covariance: jax.Array
    position_covariance: jax.Array
    heading: jax.Array
    up: jax.Array
    limb_lengths: jax.Array
    confidence: jax.Array
    swapped: jax.Array
    objective: jax.Array
    status: jax.Array
    num_steps: jax.Array


def lift_sequence(
    prior: Prior,
    points2d: ArrayLike,
    camera: PinholeCamera | None = None,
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
    tolerance: float | None = None,
    max_steps: int | None = None,
    progress: Progress | None = None,
) -> SequenceLift:
    """Find the 3D motion behind a clip of 2D joints, seen by one or several fixed cameras.

    It minimises one objective: heavy-tailed reprojection errors, the prior at each frame's heading,
    each bone's departure from its length in the clip, and acceleration. Beyond 1,024 frames, the
    lengths, scale and vertical are fitted on excerpts, and the frames in overlapping windows.

    The results have derivatives, in both modes, in every array here, in the camera and in the
    prior; the two covariances count as constants. They come from implicit differentiation, so their
    memory does not grow with the steps. They belong to the local minimum that was found.

    Args:
        prior: From `default_prior` or `fit_prior`.
        points2d: Shape (F, J, 2), or (V, F, J, 2) for V cameras, in pixels. NaN marks a missing
            joint. For several clips, use `vmap`.
        camera: The camera, or V of them. With None, it is guessed from `image_size`.
        names: The names of the joints of `points2d`, or a key of `LAYOUTS`. With None, they are
            the prior's, in order.
        confidence: Shape (F, J) or (V, F, J): multiplies each joint's squared error. 1 is a good
            detection, and 0 or NaN a missing one.
        frame_rate: Frames a second.
        image_size: The width and the height of the image, in pixels.
        height: A person's standing height, in the unit wanted for the pose. One camera cannot see
            scale, so without it the figure has the prior's size. Several measure it, in the unit
            of their translations.
        noise: The standard deviation of a coordinate's jitter at confidence 1, in pixels. By
            default it is estimated from the clip.
        smoothing: Multiplies the cost of acceleration. With 0, time plays no part.
        rigid: Whether the bones of the prior's skeleton keep their lengths.
        robust: Whether to discount wrong detections, and undo swaps of left and right.
        tolerance: Stop when a step lowers the objective by less than this for each
            frame. By default 5e-3 in float32, and 1e-12 in float64.
        max_steps: Stop after so many steps. By default 100 in float32, and 1,000 in float64.
        progress: Called with the frames done and the frames in all, at the start and as windows
            finish. Under `jit` that happens while tracing.

    Returns:
        A `SequenceLift`.

    Raises:
        ValueError: For a wrong shape, or, outside `jit`, for infinity, a negative confidence or an
            impossible camera. Under `jit` such a clip gets `Status.INVALID`.

    Example:
        >>> import asx_jax as asx
        >>> prior = asx.pose.default_prior()
        >>> standing = prior.model.sphere.center.reshape(17, 3) * np.float32([1, -1, -1])
        >>> camera = asx.pose.PinholeCamera.from_image_size((1280, 720))
        >>> points = camera.project([standing + np.float32([9 * f, 0, 4000]) for f in range(40)])
        >>> fit = lift_sequence(prior, points, camera)
        >>> fit.pose.shape, round(float(fit.pose[0, 0, 2]) / 1000)
        ((40, 17, 3), 4)

    References:
        Wang, Flynn, Wang and Yuille, "Representing data by a mixture of activated simplices", 2014.
        Nocedal and Wright, "Numerical Optimization", 2006, chapters 7 and 10.
    """
    check_prior(prior)
    points, weight, stacked = as_views(points2d, confidence)
    (count, num_cameras, num_observed, _), dtype = points.shape, points.dtype
    cameras = cameras_for(camera, image_size, num_cameras, dtype)
    match = match_joints(prior, names, num_observed)
    points, weight = match.select(points, 2, np.nan), match.select(weight, 2, 0.0)
    anatomy = Anatomy.of(skeleton_of(prior), match.allowance)
    usual_tolerance, usual_steps = _STOPPING[dtype.itemsize]
    tolerance = usual_tolerance if tolerance is None else tolerance
    options = Options(
        frame_rate=checks.as_scalar(frame_rate, "frame_rate", dtype),
        height=as_height(height, anatomy, num_cameras, dtype),
        noise=as_optional(noise, "noise", dtype),
        smoothing=checks.as_scalar(smoothing, "smoothing", dtype, allow_zero=True),
        rigid=np.bool_(rigid),  # type: ignore[arg-type]
        robust=np.bool_(robust),  # type: ignore[arg-type]
        tolerance=checks.as_scalar(tolerance, "tolerance", dtype, allow_zero=True),
        max_steps=np.int32(  # type: ignore[arg-type]
            checks.as_count(usual_steps if max_steps is None else max_steps, "max_steps")
        ),
    )

    def lift(subject: Subject, clips: Clip) -> Lifted:
        rows = Rows(clips, chunks=(1,), accelerator_chunks=(1,))
        arguments = prior, cameras, options, subject, rows
        return _windows.on_host(_runtime.call(lift_windows, *arguments, anatomy=anatomy))

    report = progress or (lambda done, total: None)
    report(0, count)
    unknown = Subject._make(
        [np.eye(3, dtype=dtype), np.zeros((), dtype), np.ones(len(anatomy.bones), dtype)]
    )
    if count <= _windows.SIZES[-1]:
        lifted = _only(lift(unknown, _windows.whole(points, weight)))
        lifted = lifted._replace(frames=jax.tree.map(lambda leaf: leaf[:count], lifted.frames))
    else:
        lifted = _in_windows(lift, unknown, points, weight, progress)
    report(count, count)
    return _runtime.to_device(_as_result(lifted, anatomy, stacked), (points2d, prior))


def _only(stack: Lifted) -> Lifted:
    return jax.tree.map(lambda leaf: leaf[0, ...], stack)


def _in_windows(
    lift: Lifter, unknown: Subject, points: jax.Array, weight: jax.Array, progress: Progress | None
) -> Lifted:
    """Measure the subject on excerpts of a long clip, and then lift its windows."""
    measured = _only(lift(unknown, _windows.excerpts(points, weight)))
    starts, parts = _windows.window_starts(len(points)), []
    size = len(starts) if progress is None else 2 * _runtime.num_threads()
    for first in range(0, len(starts), size):
        if progress is not None and first:
            progress(int(starts[first]), len(points))
        parts.append(
            lift(measured.subject, _windows.windows(points, weight, starts[first : first + size]))
        )
    stack = _windows.concatenate(parts)
    # A window in which nobody is seen is only a gap.
    status = (stack.status * (stack.status != Status.DEGENERATE.value)).max()
    return measured._replace(
        frames=_windows.join(stack.frames, starts),
        status=status.__array_namespace__().maximum(status, measured.status),
        num_steps=stack.num_steps.max(),
    )


def _as_result(lifted: Lifted, anatomy: Anatomy, stacked: bool) -> SequenceLift:
    frames, subject = lifted.frames, lifted.subject
    lengths = subject.radius * subject.lengths
    by_camera = functools.partial(_by_camera, stacked=stacked)
    return SequenceLift(
        pose=_runtime.call(
            steady_limbs, lengths, lifted.rigidity, Rows(frames.pose), anatomy=anatomy
        ),
        covariance=frames.covariance,
        position_covariance=frames.position_covariance,
        heading=frames.heading,
        up=subject.vertical[:, 1],
        limb_lengths=lengths,
        confidence=by_camera(frames.confidence),
        swapped=by_camera(frames.swapped),
        objective=frames.cost.sum(),
        status=lifted.status,
        num_steps=lifted.num_steps,
    )


def _by_camera(array: jax.Array, stacked: bool) -> jax.Array:
    return array.swapaxes(0, 1) if stacked else array[:, 0]
