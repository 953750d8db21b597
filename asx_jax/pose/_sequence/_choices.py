"""The objective's discrete choices, as a motion shows them: the noise, the agility and the ground.

The descent begins with rough ones, and reviews them once, when the motion has taken shape. Until
then the feet of a figure that stands are left free, so that they show where the ground really is.
Every choice is a mask or is rounded, so it has no derivative.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from asx_jax._linalg import divide, dot, einsum, norm
from asx_jax.pose._sequence import _objective, _problem, _tuned
from asx_jax.pose._sequence._banded import inverse_factor
from asx_jax.pose._sequence._problem import Choices, ClipProblem, Observations, Unknowns, joints_of

_LEVELS = 3  # for each doubling of a rounded scale
_GRID = 0.02  # radii: the floor's starting height is rounded to this
_QUANTILE = 0.3  # of the lowest joints' heights, where the floor starts
_LEAST_STILLNESS = 0.01  # so that a figure that never rests has a floor too


def first_choices(seen: Observations, up: jax.Array, joints: jax.Array) -> Choices:
    """Those for rough joints (F, J, 3) and a rough unit vertical (3,)."""
    heights, one = dot(joints, up), jnp.ones((), joints.dtype)
    level = jnp.ones_like(heights, bool)
    return Choices(
        drift=_drift_level(_tuned.DRIFT_PER_JITTER**2 * seen.jitter**2),
        agility=one,
        low=_is_low(heights) & ~_is_standing(heights)[:, None],
        level=level,
        floor=_floor(seen, heights, level),
    )


def reviewed(problem: ClipProblem, x: Unknowns) -> Choices:
    """Those for unknowns that are near the minimum."""
    noise = {"drift": _drift(problem, x), "agility": _agility(problem, x)}
    return with_ground(problem._replace(choices=dataclasses.replace(problem.choices, **noise)), x)


def _rounded(scale: jax.Array) -> jax.Array:
    return jnp.exp2(jnp.round(_LEVELS * jnp.log2(scale)) / _LEVELS)


def _drift(problem: ClipProblem, x: Unknowns) -> jax.Array:
    """Shape (V,): each camera's slow error, from the autocovariance of its residuals.

    Jitter, wrong detections and motion that was smoothed away have all faded at that lag.
    """
    seen = problem.seen
    errors = _objective.frame_residuals(problem, x).image * jnp.sqrt(seen.confidence)[:, None]
    errors *= lax.rsqrt(1 + jnp.sum(errors**2, axis=1, keepdims=True) / _tuned.MISS**2)
    lag = jnp.ceil(_tuned.DRIFT_LAG * problem.options.frame_rate).astype(jnp.int32)
    frame, run = np.arange(len(errors), dtype=np.int32), jnp.cumsum(~seen.follows, dtype=jnp.int32)
    earlier, detected = jnp.maximum(frame - lag, 0), seen.confidence > 0
    pairs = ((frame >= lag) & (run == run[earlier]))[:, None, None] & detected & detected[earlier]
    products = jnp.where(pairs, jnp.mean(errors * errors[earlier], axis=1), 0)
    lasting = divide(products.sum(axis=(0, 2)), pairs.sum(axis=(0, 2), dtype=errors.dtype))
    usual = _tuned.USUAL_RESIDUAL**2 + (_tuned.RESIDUAL_PER_DRIFT * problem.choices.drift) ** 2
    return _drift_level(_tuned.DRIFT_PER_RESIDUAL**2 * jnp.maximum(lasting - usual, 0))


def _drift_level(excess: jax.Array) -> jax.Array:
    """The rounded drift whose variance exceeds the least by so much."""
    return _tuned.LEAST_DRIFT * _rounded(jnp.sqrt(1 + excess / _tuned.LEAST_DRIFT**2))


def _agility(problem: ClipProblem, x: Unknowns) -> jax.Array:
    """Shape (): the geometric mean of the usual agility and that of the clip's typical frame."""
    seen, rate = problem.seen, problem.options.frame_rate
    bends = _objective.bends(problem, x)[:, 0] * rate**4 / _objective.usual_bend(problem.body)
    counted = seen.follows & jnp.roll(seen.follows, 1) & seen.located
    logs = jnp.where(counted, jnp.log(jnp.maximum(bends, _tuned.LEAST_AGILITY**2)), 0)
    return _rounded(jnp.exp(divide(logs.sum(), counted.sum(dtype=logs.dtype)) / 2))


def with_ground(problem: ClipProblem, x: Unknowns) -> Choices:
    """The problem's choices, with the ground that the feet of a standing figure show at x."""
    seen, options, joints = problem.seen, problem.options, joints_of(x.frames)
    up, steps = problem.moved(x.shared).up, joints - jnp.roll(joints, 1, 0)
    heights = dot(joints, up)
    lowest, standing = _lowest(heights), _is_standing(heights)
    weight = jnp.where(standing & seen.located, seen.stillness[lowest], 0)

    # A belt that runs along the line of sight carries a foot without moving it in the picture.
    share = jnp.where(seen.follows, weight, 0)
    speed = options.frame_rate * norm(dot(share, steps[lowest])) / (share.sum() + 1)
    travel = options.frame_rate * norm(dot(share, steps.mean(axis=1))) / (share.sum() + 1)
    is_carried = speed > travel + _tuned.STILL_SPEED

    # The body gives the vertical only to a few degrees, which would make a long walk a climb.
    slope = _slope(joints[lowest][::2], weight[::2], up)
    levelled = dot(joints, up - jnp.where(problem.free & ~options.up.any(), slope, 0))
    bottom = least_above(levelled[lowest], weight, _tuned.FOOTHOLD * options.frame_rate)
    # A foothold's height is unsure by the detector's drift, and from above by its depth too.
    steepness = jnp.abs(dot(seen.reference[2], up)) * (seen.num_cameras == 1)
    step = _tuned.STEP + 2 * (problem.choices.drift.min() + _tuned.DEPTH * steepness)
    level = ~standing[:, None] | (levelled < bottom + step)
    floor = _floor(seen, heights, level) - _GRID * jnp.round(x.shared[_problem.FLOOR] / _GRID)
    low = _is_low(heights) & ~is_carried
    return dataclasses.replace(problem.choices, low=low, level=level, floor=floor)


def _slope(footholds: jax.Array, weight: jax.Array, up: jax.Array) -> jax.Array:
    """The ground's gradient (3,) under footholds (n, 3) with weights (n,), apart from its steps.

    It is a robust regression of the rise on the run, between footholds that are near each other.
    """
    apart = footholds[:, None] - footholds[None]
    rise = dot(apart, up)
    run = apart - rise[..., None] * up[None, None]
    near = jnp.where(norm(run) < _tuned.STRIDE, weight[:, None] * weight[None], 0)
    # A slope needs footholds that lie more than a foot's sway apart.
    ridge = _tuned.SWAY**2 * (near.sum() + 1) * np.eye(3, dtype=up.dtype)

    def refine(slope: jax.Array, _: None) -> tuple[jax.Array, None]:
        pulls = (near / (1 + ((rise - dot(run, slope)) / _tuned.SWAY) ** 2) ** 2)[..., None]
        root = inverse_factor(einsum("mna,mnb->ab", pulls * run, run) + ridge)
        return dot(dot(root, jnp.sum(pulls * run * rise[..., None], axis=(0, 1))), root), None

    return lax.scan(refine, jnp.zeros_like(up), length=4)[0]


def _lowest(heights: jax.Array) -> tuple[np.ndarray, jax.Array]:
    """The index of each frame's lowest joint, among heights (F, J)."""
    return np.arange(len(heights), dtype=np.int32), heights.argmin(axis=1)


def _is_low(heights: jax.Array) -> jax.Array:
    return heights < heights.min(axis=1, keepdims=True) + _tuned.LOW


def _is_standing(heights: jax.Array) -> jax.Array:
    return heights.mean(axis=1) > heights.min(axis=1) + _tuned.STANDING


def _floor(seen: Observations, heights: jax.Array, level: jax.Array) -> jax.Array:
    """The height at which joints (F, J) rest, if they are `level` (F, J), rounded."""
    lowest = _lowest(heights)
    weight = seen.stillness[lowest] + _LEAST_STILLNESS
    floor = resting_height(heights, jnp.where(seen.located & level[lowest], weight, 0))
    return _GRID * jnp.round(floor / _GRID)


def resting_height(heights: jax.Array, weight: jax.Array) -> jax.Array:
    """A low quantile of the lowest of heights (F, J), in frames with weights (F,)."""
    lowest, weight = heights.min(axis=1), jnp.where(weight.any(), weight, 1)
    return least_above(lowest, weight, _QUANTILE * weight.sum())


def least_above(values: jax.Array, weight: jax.Array, mass: jax.Array) -> jax.Array:
    """The least of values (F,) at or below which the weights (F,) exceed a `mass`, or infinity."""
    order = jnp.argsort(lax.stop_gradient(values))
    return jnp.where(jnp.cumsum(weight[order]) > mass, values[order], jnp.inf).min()
