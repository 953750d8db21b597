"""Estimating what an observation leaves open: the camera, and which detections are wrong.

Both are refined together, with the pose integrated out, since a pose that is fitted first bends to
hide either kind of error. The coarse model gives a start, and the short list finishes. Each choice
is a weighted mean, and the number of steps is fixed. So the estimate is continuous, and its
derivative is that of these very steps.
"""

import functools
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from asx_jax._linalg import divide, dot, einsum, norm
from asx_jax.density import whitening
from asx_jax.pose._geometry import turn
from asx_jax.pose._mixture import Mixture
from asx_jax.pose._observation import Detection, WeightedCamera
from asx_jax.pose._posterior import Coarse, PosePosterior, best_few, choose, infer

# These were chosen on validation trials of CMU's motion capture.
_SHORTLIST = 8
_STEPS, _ROBUST_STEPS = 2, 3  # on the short list
_LARGEST_STEP = 0.6  # in radians
_CAUCHY_WIDTH = 3.0  # in standard deviations of the noise
# The robust loss starts wide and narrows, so that wrong joints stand out before they are fitted.
_ANNEALING = (64.0, 32.0, 16.0, 8.0, 4.0, 2.0)  # multiples of the noise's variance
_PROCRUSTES_STEPS, _SQUARINGS, _LEAN = 6, 3, 1e-4

# How a camera can change: a turn about each axis, and a zoom.
_CHANGES = np.concatenate([np.cross(np.eye(3)[:, None], np.eye(3)), np.eye(3)[None]])

_State = tuple[jax.Array, jax.Array]  # a camera (2, 3), and IRLS weights (J,) from 0 to 1


def calibrate(coarse: Coarse, observed: Detection, *, num_starts: int, robust: bool) -> Detection:
    """`observed` with an estimated camera, unless `num_starts` is 0, and robust confidences."""
    mixture, points, camera = coarse.mixture, observed.points, observed.camera
    if num_starts:
        camera = _apparent_scale(mixture, observed) * jnp.eye(2, 3, dtype=points.dtype)
    weight = observed.whitening_view(mixture.size_in_image(camera)).weight

    def coarse_step(irls: jax.Array, annealing: jax.Array) -> tuple[jax.Array, None]:
        view = WeightedCamera(camera, weight * irls)
        whitened = coarse.whiten(view, points)
        cameras = procrustes(whitened.mean, whitened.image) if num_starts else camera[:, :, None]
        innovation = whitened.innovation(cameras)
        responsibility = jax.nn.softmax(whitened.log_evidence(innovation) / mixture.temperature)
        residual = dot(whitened.whitener.T, dot(innovation, responsibility))
        return _cauchy_weight(residual, irls, annealing), None

    def fine_step(state: _State, _step: None) -> tuple[_State, None]:
        camera, irls = state
        view = WeightedCamera(camera, weight * irls)
        posterior = infer(mixture, *choose(coarse, view, points, _SHORTLIST), view, points)
        if robust:
            pull = posterior.components.responsibility[:, None] * posterior.innovation
            residual = einsum("tm,tmn->n", pull, posterior.parts.whitener)
            irls = _cauchy_weight(residual.reshape(-1, 2), irls, 1)
        if num_starts:
            camera = _changed(camera, _gauss_newton(view, posterior)[0])
        return (camera, irls), None

    irls = jnp.ones_like(weight)
    if robust:
        annealing = np.array(_ANNEALING, weight.dtype)
        irls = lax.scan(jax.checkpoint(coarse_step), irls / annealing[0], annealing)[0]
    if num_starts:
        camera = _first_camera(coarse, WeightedCamera(camera, weight * irls), points, num_starts)
    steps = _ROBUST_STEPS if robust else _STEPS
    (camera, irls), _ = lax.scan(jax.checkpoint(fine_step), (camera, irls), length=steps)
    return observed._replace(camera=camera, confidence=observed.confidence * irls)


def _cauchy_weight(residual: jax.Array, irls: jax.Array, annealing: jax.Array | int) -> jax.Array:
    """The next IRLS weights (J,), from residuals (J, 2) that were whitened with the last."""
    return 1 / (annealing + jnp.sum(residual**2, axis=1) / irls / _CAUCHY_WIDTH**2)


def _apparent_scale(mixture: Mixture, observed: Detection) -> jax.Array:
    """About the camera's scale: the spread of the points, over that of the same joints in 3D."""
    view = WeightedCamera(observed.camera, (observed.confidence > 0).astype(observed.points.dtype))
    usual = dot(jax.nn.softmax(mixture.log_probability), mixture.mean).reshape(-1, 3)
    offsets = observed.points - observed.points[jnp.argmax(view.weight), None]  # 0 if they coincide
    return divide(*(norm(view.of_points(x).ravel()) for x in (offsets, usual)))


def _first_camera(coarse: Coarse, view: WeightedCamera, points: jax.Array, count: int) -> jax.Array:
    """A mean (2, 3) of the cameras that `count` components propose, weighted by their evidence."""
    mixture, whitened = coarse.mixture, coarse.whiten(view, points)
    cameras = procrustes(whitened.mean, whitened.image)
    index, log_taper = best_few(whitened.log_evidence(whitened.innovation(cameras)), count)
    cameras, means = (jnp.moveaxis(x, 2, 0)[index] for x in (cameras, whitened.mean))
    pairs = jnp.stack([cameras, jax.vmap(mirrored_in_depth)(cameras, means)], axis=1)

    def improve(t: jax.Array, camera: jax.Array) -> tuple[jax.Array, jax.Array]:
        own = view._replace(camera=camera)
        untempered = mixture._replace(temperature=jnp.ones_like(mixture.temperature))
        posterior = infer(untempered, t[None], jnp.zeros_like(log_taper[:1]), own, points)
        step, fall = _gauss_newton(own, posterior)
        return _changed(camera, step), -posterior.components.log_total - fall

    cameras, objectives = jax.vmap(improve)(jnp.repeat(index, 2), lax.collapse(pairs, 0, 2))
    weight = jax.nn.softmax(jnp.repeat(log_taper, 2) - objectives / mixture.temperature)
    scale = dot(weight, norm(lax.collapse(cameras, 1))) * 2**-0.5
    return scale * orthonormal(einsum("s,sia->ia", weight, cameras))


def _gauss_newton(view: WeightedCamera, posterior: PosePosterior) -> tuple[jax.Array, jax.Array]:
    """A damped step, as amounts (4,) of `_CHANGES`, and by how much the objective should fall."""
    parts, responsibility = posterior.parts, posterior.components.responsibility
    generators = _CHANGES.astype(view.camera.dtype)
    changes = einsum("ia,cab->cib", view.camera, generators)
    centred = einsum("jk,tka->tja", view.centering, posterior.mean.reshape(len(parts.mean), -1, 3))
    moved = lax.collapse(einsum("cia,tja->tcji", changes, centred), 2)
    jacobian = einsum("tnm,tcm->tcn", parts.whitener, moved)
    weighted = (responsibility * posterior.components.precision)[:, None, None] * jacobian
    pull = einsum("tcm,tm->c", weighted, posterior.innovation)
    curvature = einsum("tcm,tem->ce", weighted, jacobian)
    curvature += (1 + 1e-4 * jnp.trace(curvature)) * jnp.eye(4, dtype=pull.dtype)
    # A view that shows more of the pose's variety spreads the density thinner.
    volume = einsum("tnm,tnd->md", responsibility[:, None, None] * parts.whitener, parts.gain)
    volume = einsum("jk,jika->ia", view.centering, volume.reshape(len(view.weight), 2, -1, 3))
    downhill = pull - einsum("cia,ia->c", changes, volume)
    inverse, _ = whitening(curvature)
    step = dot(dot(inverse, downhill), inverse)
    step *= lax.rsqrt(1 + jnp.sum(step**2) / _LARGEST_STEP**2)
    return step, dot(step, downhill - dot(curvature, step) / 2)


def _changed(camera: jax.Array, amounts: jax.Array) -> jax.Array:
    """A camera turned by Cayley's rotation, and zoomed, so that it stays weak-perspective."""
    return jnp.exp(amounts[3]) * dot(camera, turn(amounts[:3]).T)


def procrustes(shapes: jax.Array, image: jax.Array) -> jax.Array:
    """The cameras (2, 3, T) that best show centred shapes (J, 3, T) as a centred image (J, 2).

    This is orthographic Procrustes, which has no closed form. Each step lowers a bound on the
    squared error (majorisation), at the scale that makes the two images equally large.
    """
    size = norm(image.ravel())
    cross = einsum("ji,jat->iat", divide(image, size), shapes)
    gram = _sum(joint[:, None] * joint[None] for joint in shapes)
    bound = _root_of_sum(gram**2)  # on the largest eigenvalue

    def shown(rotation: jax.Array) -> tuple[jax.Array, jax.Array]:
        product = _sum(rotation[:, axis, None] * gram[None, axis] for axis in range(3))
        return product, _root_of_sum(product * rotation)

    def step(_: int, rotation: jax.Array) -> jax.Array:
        product, shown_size = shown(rotation)
        return orthonormal(shown_size * cross + bound * rotation - product)

    # An image on a line gives `cross` a rank of 1. Every step would keep that, and multiply the
    # derivative by 1e9. So the start leans a little towards the front view.
    lean = _LEAN * jnp.sqrt(bound) * jnp.eye(2, 3, dtype=image.dtype)[:, :, None]
    rotation = lax.fori_loop(0, _PROCRUSTES_STEPS, step, orthonormal(cross + lean))
    return rotation * size / shown(rotation)[1]


def orthonormal(matrix: jax.Array) -> jax.Array:
    """The nearest matrix (2, 3, ...) with orthonormal rows: the polar factor, in closed form."""
    first, second = matrix / _root_of_sum(matrix**2)
    normal = jnp.cross(first, second, axis=0)
    normal /= _root_of_sum(normal[None] ** 2)[0]
    rows = jnp.stack(
        [first + jnp.cross(second, normal, axis=0), second + jnp.cross(normal, first, axis=0)]
    )
    return 2**0.5 * rows / _root_of_sum(rows**2)


def mirrored_in_depth(camera: jax.Array, shape: jax.Array) -> jax.Array:
    """The other camera (2, 3) that would give the same image, if the shape (J, 3) were flat."""
    unit = divide(shape, norm(shape.ravel()))
    gram = dot(unit.T, unit)
    # Powers of the adjugate tend to the projector on the direction in which the shape is thinnest.
    projector = jnp.cross(jnp.roll(gram, -1, axis=0), jnp.roll(gram, -2, axis=0))
    projector += 1e-4 * jnp.eye(3, dtype=gram.dtype)
    for _ in range(_SQUARINGS):
        projector = dot(projector, projector)
        projector /= jnp.trace(projector)
    return camera - 2 * dot(camera, projector)


def _sum(terms: Iterable[jax.Array]) -> jax.Array:
    """XLA:CPU fuses a sum that is written out with its neighbours, and is ten times as fast."""
    return functools.reduce(jnp.add, terms)


def _root_of_sum(squares: jax.Array) -> jax.Array:
    """Over the first two axes, which stay. It is never 0, so its derivative is finite."""
    total = jnp.maximum(_sum(_sum(squares)), 0)[None, None]
    return jnp.sqrt(total + float(jnp.finfo(squares.dtype).tiny) ** 0.5)
