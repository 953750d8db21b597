"""From a clip of 2D joints to steady 3D motion: the public calls, and their result."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from asx_jax import _runtime
from asx_jax._runtime import ArrayLike, Rows, checks
from asx_jax.pose._prior import Prior
from asx_jax.pose._sequence import _windows
from asx_jax.pose._sequence._arguments import ClipArguments, as_clip, with_motion
from asx_jax.pose._sequence._body import Anatomy, with_limb_lengths
from asx_jax.pose._sequence._pinhole import PinholeCamera
from asx_jax.pose._sequence._problem import LENGTHS, Subject, Term, Window
from asx_jax.pose._sequence._solve import ClipState, Frames, Lifted, lift_windows, score_window
from asx_jax.projection import Status, register_result

UNSURE_VERTICAL = np.radians(10)  # the `up_deviation` beyond which an eager call warns


class VerticalWarning(UserWarning):
    """The clip does not settle which way is up."""


@register_result
@dataclasses.dataclass(frozen=True)
class _Resumable:
    """Each window's own state, since the motion that is joined from them is no window's minimum."""

    first: ClipState  # a stack of one: of the whole clip, or of the excerpts of a long one
    windows: ClipState | None  # those of a long one
    frames: jax.Array  # (1, L): which frames the first holds
    used: jax.Array  # (): how many of the clip's were real


@register_result
@dataclasses.dataclass(frozen=True)
class SequenceLift:
    """The 3D motion behind a clip of F frames, in the prior's J joints.

    Attributes:
        pose: Shape (F, J, 3), with its position: in the camera's frame, or in the world's if the
            camera has a rotation and translation, or a path.
        covariance: Shape (F, J, 3, 3): of each joint about its frame's centroid, at the clip's
            scale. It leaves out where the whole figure is, which one camera knows far less well.
        position_covariance: Shape (F, 3, 3): of that centroid.
        heading: Shape (F,), in radians: the figure's turn about `up`, anticlockwise from above.
            At 0, a figure from `face_forward` faces the first camera.
        up: Shape (3,): the unit vertical, in the frame of `pose`.
        limb_lengths: Shape (B,), in the order of the skeleton's bones; (0,) without a skeleton.
        confidence: Shape (F, J), or (V, F, J): as used. It is 0 for a missing joint, and falls
            towards 0 for a wrong detection.
        swapped: Of the same shape, bool: where left and right were exchanged back.
        objective: Shape (): the minimum. It is infinite where the status is `INVALID`.
        status: Shape (), int32: a `Status`. With `STEP_LIMIT` the motion is usable, and its
            derivatives are rough. `DEGENERATE` means that no frame shows three joints apart: the
            pose is then finite, but comes from the prior.
        num_steps: Shape (), int32: how many steps the descent took.
        floor: Shape (): the floor's height along `up`, so `pose @ up - floor` is the height above
            it. Where there is no `contact`, it is the level under the lowest joints.
        contact: Shape (F, J): how surely each joint rests on the floor, from 0 to 1.
        seen: Shape (F,), bool: whether a camera shows three joints. The pose of any other frame is
            a guess from its neighbours.
        costs: Each term's weighted cost (F,), by name. Together they sum to `objective`. A cost of
            the whole clip is shared equally among its frames.
        state: Where the descent ended, for `init`. Its contents are not public.
        up_deviation: Shape (), in radians: roughly the expected error of `up`, and 0 if that was
            given. It is large if the figure never stands, or if a turned camera explains it too.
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
    # `lift_sequence` always sets these. The defaults are for callers who build a result themselves.
    floor: jax.Array = None  # type: ignore[assignment]
    contact: jax.Array = None  # type: ignore[assignment]
    seen: jax.Array = None  # type: ignore[assignment]
    costs: dict[str, jax.Array] = None  # type: ignore[assignment]
    state: _Resumable | None = dataclasses.field(default=None, repr=False)
    up_deviation: jax.Array = None  # type: ignore[assignment]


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
    progress: Callable[[int, int], object] | None = None,
    up: ArrayLike | None = None,
    floor: bool = True,
    num_frames: ArrayLike | None = None,
    penalty: Callable[[jax.Array], jax.Array] | None = None,
    terms: Mapping[str, Term] | None = None,
    weights: Mapping[str, ArrayLike] | None = None,
    camera_path: tuple[ArrayLike, ArrayLike] | None = None,
    init: SequenceLift | ArrayLike | None = None,
) -> SequenceLift:
    """Find the 3D motion behind a clip of 2D joints, seen by one or several cameras.

    It minimises a sum of named terms: heavy-tailed reprojection errors, the prior's mixture (with
    lighter tails than in `lift`), each bone's departure from its length in the clip, acceleration,
    for a person contact with a level floor, and any of your own. The prior is fitted to the
    figure's proportions, and the detector's slow error and the motion's agility are estimated from
    the clip. Beyond 1,024 frames, the build, scale, vertical and floor are fitted on excerpts, and
    the frames in overlapping windows.

    The results have derivatives of every order, in both modes, in every array here but `init`, in
    the camera and in the prior; the covariances and `up_deviation` count as constants. They come
    from implicit differentiation at the local minimum that was found, so their memory does not
    grow with the steps.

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
        smoothing: Multiplies the cost of acceleration, and of a planted foot's slip. With 0,
            adjacent frames still show the noise, the swaps, the start and which joints are still.
        rigid: Whether the bones of the prior's skeleton keep their lengths.
        robust: Whether to discount wrong detections, and undo swaps of left and right.
        tolerance: Stop when the objective is estimated to lie within this of its minimum, for each
            frame. By default 1e-7 in float32 and 1e-12 in float64, times J / 17 if J is over 17. A
            looser one makes the derivatives rough.
        max_steps: Stop after so many steps. By default 300 in float32, and 1,000 in float64.
        progress: Called with the frames done and the frames in all, at the start and as windows
            finish. Under `jit` that happens while tracing.
        up: Shape (3,): a known vertical in the frame of the result, of any length. A level, upright
            camera's is (0, -1, 0). By default it is found from the picture, the body and the floor.
        floor: Whether a person's joints that stay still may rest on a level floor.
        num_frames: How many of the F frames are real. It may be traced, so that padded clips batch
            under `vmap`. Later frames play no part, whatever they hold, and their pose is 0.
        penalty: Takes the result's `pose` (F, J, 3), and returns a number that joins the objective,
            in nats. It must be twice differentiable; derivatives reach the arrays that it closes
            over. With it, a clip of any length is one problem. A stiff one converges slowly, so
            prefer `terms` for a sum of squares.
        terms: Your own, each a `Term` under a name that `costs` does not have yet.
        weights: Multiplies the terms that it names, by numbers that are not negative. The built-in
            ones are "image", "pose", "tilt", "cameras", "limbs", "depth", "proportions", "motion",
            "floor" and "slip"; a `penalty` is "penalty".
        camera_path: A moving camera's rotations (F, 3, 3) and translations (F, 3). They take a
            point x of the world to `rotation[f] @ x + translation[f]`, in the frame in which
            `camera` is given. The pose is then in the world. With one camera, the path must be in
            the unit of `height`, or else in the prior's.
        init: Where to start, in place of the search: an earlier result for this clip, or a motion
            (F, J, 3) in the frame and unit of the result's `pose`.

    Returns:
        A `SequenceLift`.

    Raises:
        ValueError: For a wrong shape, or, outside `jit`, for infinity, a negative confidence or an
            impossible camera. Under `jit` such a clip gets `Status.INVALID`.

    Warns:
        UserWarning: Outside `jit`, if a person's `up_deviation` is over 10 degrees.

    Example:
        >>> import asx_jax as asx, numpy as np
        >>> prior = asx.pose.default_prior()
        >>> standing = prior.model.sphere.center.reshape(17, 3) * np.float32([1, -1, -1])
        >>> camera = asx.pose.PinholeCamera.from_image_size((1280, 720))
        >>> points = camera.project([standing + np.float32([9 * f, 0, 4000]) for f in range(40)])
        >>> fit = lift_sequence(prior, points, camera)
        >>> fit.pose.shape, bool(abs(camera.project(fit.pose) - points).max() < 1)  # in pixels
        ((40, 17, 3), True)

    References:
        Wang, Flynn, Wang and Yuille, "Representing data by a mixture of activated simplices", 2014.
        Nocedal and Wright, "Numerical Optimization", 2006, chapters 7 and 10.
    """
    arguments = dict(locals())
    del arguments["progress"], arguments["init"]
    clip = as_clip(**arguments)
    count, used, report = len(clip.frames.points), clip.used, progress or (lambda done, total: None)
    if penalty is None:
        opening, cut = _windows.lay_out(clip.frames.points, clip.frames.confidence, used)
    else:
        opening, cut = _windows.whole(count, used), None
    earlier = None
    if isinstance(init, SequenceLift) and _can_resume(init, clip, opening, cut):
        earlier = init.state
    elif init is not None:
        clip = with_motion(clip, init.pose if isinstance(init, SequenceLift) else init, "init")
    if earlier is not None and cut is not None:  # other detections might have moved the excerpts
        frames = jnp.where(earlier.used == used, earlier.frames, opening.frames)
        opening = opening._replace(frames=frames)

    def lift(subject: Subject, cut: _windows.Cut, state: ClipState | None) -> Lifted:
        rows = Rows((_windows_of(clip, cut), state), chunks=(1,), accelerator_chunks=(1,))
        shared = prior, clip.cameras, clip.options, subject
        return _runtime.call(lift_windows, *shared, rows, anatomy=clip.anatomy)

    report(0, count)
    unknown, parts = Subject.unknown(clip.anatomy, clip.frames.points.dtype), []
    first = lift(unknown, opening, earlier.first if earlier else None)
    if cut is not None:
        subject, total = jax.tree.map(lambda x: x[0], first.subject), len(cut.frames)
        size = total if progress is None else 2 * _runtime.num_threads()
        stack = _runtime.prefer_host((cut, earlier and earlier.windows))
        for at in range(0, total, size):
            if at:
                report(count * at // total, count)
            parts.append(lift(subject, *jax.tree.map(itemgetter(slice(at, at + size)), stack)))
    pieces = first, parts, opening.frames, cut, used, clip.is_possible
    static = {"anatomy": clip.anatomy, "length": count if parts else 0}
    fit = _as_given(_runtime.call(_assemble, *pieces, light=True, **static), count, clip.stacked)
    if clip.anatomy.chain:
        checks.require(_warn_if_unsure, fit.up_deviation, fit.status)
    report(count, count)
    return fit


def _warn_if_unsure(deviation: np.ndarray, status: np.ndarray) -> None:
    if deviation > UNSURE_VERTICAL and status in (Status.OPTIMAL, Status.STEP_LIMIT):
        checks.warn(
            f"the clip gives the vertical only to about {np.degrees(deviation):.0f} degrees, so "
            "up, floor and contact may be wrong; pass up= if you know it",
            VerticalWarning,
        )


def sequence_costs(
    prior: Prior,
    motion: ArrayLike,
    points2d: ArrayLike,
    camera: PinholeCamera | None = None,
    **options: Any,
) -> dict[str, jax.Array]:
    """The terms of `lift_sequence`'s objective at a motion of your own, with no descent.

    Their sum is a loss for training a network on 2D video. The bones' lengths, each frame's
    rotation, the vertical and the floor are estimated from the motion, in a few fixed steps. The
    costs have derivatives in the motion and in every other array, through those estimates too.

    At a result's own `pose` they are near its `costs`, but not equal, since that pose's bones have
    been evened out and the estimates are rougher. The slow error is a good detector's here, and the
    agility the usual one, so that a poor motion cannot excuse itself.

    Args:
        prior: From `default_prior` or `fit_prior`.
        motion: Shape (F, J, 3): the prior's joints with their position, in the frame and unit of
            `lift_sequence`'s `pose`.
        points2d: Shape (F, J, 2), or (V, F, J, 2) for V cameras, in pixels.
        camera: The camera, or V of them.
        options: Any keywords of `lift_sequence` but `init` and `progress`. A `height` does not
            rescale the motion: "proportions" counts the mismatch.

    Returns:
        Each term's weighted cost (F,) in nats, by name. It is 0 in the padding. Under `jit` it is
        infinite for a clip that `lift_sequence` would call `INVALID`.

    Example:
        >>> import asx_jax as asx, numpy as np
        >>> prior = asx.pose.default_prior()
        >>> standing = prior.model.sphere.center.reshape(17, 3) * np.float32([1, -1, -1])
        >>> motion = np.float32([standing + np.float32([9 * f, 0, 4000]) for f in range(40)])
        >>> camera = asx.pose.PinholeCamera.from_image_size((1280, 720))
        >>> costs = sequence_costs(prior, motion, camera.project(motion), camera)
        >>> costs["pose"].shape, round(float(costs["image"].sum()), 3)
        ((40,), 0.0)
    """
    clip = as_clip(prior, points2d, camera, **options)
    clip, count = with_motion(clip, motion, "motion"), len(clip.frames.points)
    stack = _windows_of(clip, _windows.whole(count, clip.used))
    shared = prior, clip.cameras, clip.options, clip.is_possible
    costs = _runtime.call(score_window, *shared, stack, anatomy=clip.anatomy)
    return {name: _runtime.resize(cost, (count,)) for name, cost in costs.items()}


def _windows_of(clip: ClipArguments, cut: _windows.Cut) -> Window:
    return cut.take(clip.frames)._replace(present=cut.present, follows=cut.follows)


def _can_resume(
    init: SequenceLift, clip: ClipArguments, opening: _windows.Cut, cut: _windows.Cut | None
) -> bool:
    """Whether a result's state is for the same frames, cameras, skeleton, windows and dtype."""
    state, points = init.state, clip.frames.points
    return (
        state is not None
        and init.pose.shape == (len(points), points.shape[2], 3)
        and state.first.joints.dtype == points.dtype
        and state.first.choices.drift.shape == (1, points.shape[1])
        and state.first.shared.shape == (1, LENGTHS.start + len(clip.anatomy.bones))
        and state.frames.shape == opening.frames.shape
        and (state.windows and state.windows.joints.shape[:2]) == (cut and cut.frames.shape)
    )


def _assemble(
    first: Lifted,
    parts: list[Lifted],
    opening: jax.Array,
    cut: _windows.Cut | None,
    used: jax.Array,
    valid: jax.Array,
    *,
    anatomy: Anatomy,
    length: int,
) -> SequenceLift:
    """The result, with the cameras' axis second, and perhaps with further frames of padding.

    `first` is a stack of one window, of the frames `opening`: the whole clip, or the excerpts of a
    long one. That has `length` frames, of which `used` are real, and `parts` in the windows `cut`.
    """
    whole, states = jax.tree.map(lambda x: x[0], first), None
    frames, status, num_steps = whole.frames, whole.status, whole.num_steps
    lengths = whole.subject.radius * whole.subject.lengths
    if cut is not None:
        stack = jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *parts)
        frames, is_long = _windows.join(frames, stack.frames, cut, length), cut.present.any()
        evenness, states = jnp.where(is_long, whole.rigidity, 0), stack.state
        pose = with_limb_lengths(frames.pose, anatomy.bones, lengths, evenness)
        frames = frames._replace(pose=pose)
        # A window in which nobody is seen is only a gap.
        worst = jnp.where(stack.status == Status.DEGENERATE.value, 0, stack.status).max()
        status = jnp.maximum(status, worst)
        num_steps = jnp.where(is_long, jnp.max(stack.num_steps * cut.present[:, 0]), num_steps)
    status = jnp.where(valid, status, Status.INVALID.value)
    costs = {name: jnp.where(valid, cost, jnp.inf) for name, cost in frames.costs.items()}
    objective = jnp.stack([*costs.values()]).sum()
    return SequenceLift(
        objective=jnp.where(status == Status.INVALID.value, jnp.inf, objective),
        status=status,
        num_steps=num_steps,
        up=whole.subject.up,
        up_deviation=whole.up_deviation,
        floor=whole.floor,
        limb_lengths=lengths,
        state=_Resumable(first.state, states, opening, used),
        **frames._replace(costs=costs)._asdict(),
    )


def _as_given(fit: SequenceLift, count: int, stacked: bool) -> SequenceLift:
    """The result without its padding, and with the cameras' axis first if the points had one."""
    frames = {name: getattr(fit, name) for name in Frames._fields}
    frames = jax.tree.map(lambda array: _runtime.resize(array, (count,)), frames)
    for name in ("confidence", "swapped"):
        array = getattr(fit, name)
        array = array.swapaxes(0, 1) if stacked else array[:, 0]
        frames[name] = _runtime.resize(array, (None, count) if stacked else (count,))
    return dataclasses.replace(fit, **frames)
