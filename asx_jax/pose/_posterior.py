"""The posterior over poses: its mean, each joint's covariance, and draws from it.

Only a short list of components is worth conditioning on an image. They are ranked under a coarse
model, in which all have one covariance, and that treats x, y and z alike: a matrix normal
distribution's, with J x J entries. So one small factorisation serves all the components, and it
does not depend on where the camera stands.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from asx_jax._linalg import dot, einsum
from asx_jax._runtime import in_blocks
from asx_jax.density import (
    ComponentPosterior,
    Conditional,
    condition_gaussians,
    draw_component,
    first_row,
    log_student_t,
    map_in_blocks,
    weigh,
    whitening,
)
from asx_jax.pose._mixture import Mixture, footprint, safe_log
from asx_jax.pose._observation import Detection, PosteriorLift, WeightedCamera
from asx_jax.projection import Schedule, by_schedule, to_dense

SHORTLIST = 12  # within 1% of the error of all 256, on validation trials of CMU's motion capture
_TAPER = 0.5  # the lead in log evidence over which a component gains its full weight
_PAIRS_AT_ONCE = 3 * 2**13, 2**19  # of a pose and a component: on a CPU, and elsewhere


class Coarse(NamedTuple):
    """A mixture of T components, with the coarse model that ranks them."""

    mixture: Mixture
    mean: jax.Array  # (J, 3, T). The components come last, where the vector lanes are
    covariance: jax.Array  # (J, J): between the joints, along any one direction

    def whiten(self, view: WeightedCamera, points: jax.Array) -> "Whitened":
        """The model and points (J, 2) under a whitening view, of whose camera the scale counts."""
        centering, sq_scale = view.centering, jnp.sum(view.camera**2) / 2
        covariance = sq_scale * dot(dot(centering, self.covariance), centering.T)
        covariance += jnp.eye(len(points), dtype=points.dtype)
        whitener, _ = whitening(covariance)
        # Under `vmap`, an H100's compiler fails to tile this product unless it stands by itself.
        matrix = lax.optimization_barrier(dot(whitener, centering))
        mean = dot(matrix, lax.collapse(self.mean, 1)).reshape(self.mean.shape)
        image = dot(whitener, view.of_points(points))
        return Whitened(self.mixture.log_probability, mean, image, whitener, view.num_observed)


def as_coarse(mixture: Mixture) -> Coarse:
    """The mixture with the mean of its covariances, averaged over all rotations."""
    count, joints = len(mixture.mean), len(mixture.origin) // 3
    pooled = dot(jax.nn.softmax(mixture.log_probability), mixture.covariance.reshape(count, -1))
    covariance = jnp.trace(pooled.reshape(joints, 3, joints, 3), axis1=1, axis2=3) / 3
    return Coarse(mixture, mixture.mean.T.reshape(joints, 3, count), covariance)


class Whitened(NamedTuple):
    """An image and the coarse model's means, in coordinates that make its covariance standard."""

    log_probability: jax.Array  # (T,)
    mean: jax.Array  # (J, 3, T)
    image: jax.Array  # (J, 2)
    whitener: jax.Array  # (J, J): takes `WeightedCamera.of_points` to these coordinates
    num_observed: jax.Array  # shape ()

    def shown(self, cameras: jax.Array) -> jax.Array:
        """Each component's image (J, 2, T), for cameras (2, 3, T) or (2, 3, 1)."""
        return sum(cameras[None, :, axis] * self.mean[:, None, axis] for axis in range(3))  # type: ignore[return-value]

    def innovation(self, cameras: jax.Array) -> jax.Array:
        """Shape (J, 2, T): the image less each component's."""
        return self.image[:, :, None] - self.shown(cameras)

    def log_evidence(self, innovation: jax.Array) -> jax.Array:
        """Shape (T,), up to a constant."""
        sq_distance = jnp.sum(lax.collapse(innovation, 0, 2) ** 2, axis=0)
        return self.log_probability + log_student_t(sq_distance, self.num_observed)


def best_few(score: jax.Array, count: int | None) -> tuple[jax.Array, jax.Array]:
    """The indices of the `count` best scores (T,), and the log of a weight for each.

    A weight falls to 0 as its score falls to the best of those left out. So a weighted sum stays
    continuous while the list changes.
    """
    if count is None or count >= len(score):
        return lax.iota(jnp.int32, len(score)), jnp.zeros_like(score)
    limits = jnp.finfo(score.dtype)
    # Without the barrier XLA:CPU no longer recognises a top-k that is sliced, and sorts.
    best, index = lax.optimization_barrier(lax.top_k(jnp.maximum(score, limits.min), count + 1))
    lead = best[:-1] - best[-1:]
    log_weight = jnp.log(jnp.tanh(lead / _TAPER) + limits.eps**2)
    return index[:-1], log_weight - log_weight[0]


def choose(
    coarse: Coarse, view: WeightedCamera, points: jax.Array, count: int | None
) -> tuple[jax.Array, jax.Array]:
    """`best_few` of the components, for points (J, 2) under a whitening view."""
    whitened = coarse.whiten(view, points)
    # With the square expanded, many images under one view share a matrix product.
    shown = lax.collapse(whitened.shown(view.camera[:, :, None]), 0, 2)
    usual = lax.stop_gradient(shown[:, 0])
    shown, image = shown - usual[:, None], whitened.image.ravel() - usual
    sq_distance = jnp.sum(image**2) - 2 * dot(image, shown) + jnp.sum(shown**2, axis=0)
    log_likelihood = log_student_t(jnp.maximum(sq_distance, 0), whitened.num_observed)
    return best_few(whitened.log_probability + log_likelihood, count)


class PosePosterior(NamedTuple):
    """T components over poses of D = 3 J numbers, given one image of M = 2 J."""

    parts: Conditional  # the components, conditioned on the view
    innovation: jax.Array  # (T, M)
    mean: jax.Array  # (T, D)
    components: ComponentPosterior  # its `log_total` is minus the objective over the temperature

    def draw(self, key: jax.Array, roots: jax.Array, view: WeightedCamera) -> jax.Array:
        """One pose (J, 3), given the roots (T, m, D) of the prior's covariances."""
        (choice_key, normal_key), size = jax.random.split(key), 2 * len(view.weight)
        t, stretch = draw_component(choice_key, self.components, view.num_observed, size)
        deviation = self.parts.draw(normal_key, t, roots[t], view.measurement)
        return (self.mean[t] + stretch * deviation).reshape(-1, 3)


def _condition(mixture: Mixture, view: WeightedCamera) -> Conditional:
    """The work that does not depend on the points, under a view that makes the noise standard."""
    parts = condition_gaussians(mixture.mean, mixture.covariance, view.measurement)
    # The weights' terms take the density back to image units, with the translation integrated out.
    log_volume = safe_log(view.weight.sum()) - safe_log(view.weight).sum()
    return parts._replace(log_volume=parts.log_volume + log_volume)


def infer(
    mixture: Mixture, index: jax.Array, taper: jax.Array, view: WeightedCamera, points: jax.Array
) -> PosePosterior:
    """Bayes' rule for points (J, 2), over the short list `index` (T,) with log weights `taper`."""
    few = mixture.take(index)
    parts = _condition(few, view)
    innovation, mean = parts.update(view.of_points(points).ravel())
    log_weight = few.log_probability / few.temperature + taper
    sq_distance, size = jnp.sum(innovation**2, axis=1), view.num_observed
    components = weigh(log_weight, parts.log_volume, sq_distance, size, few.temperature)
    return PosePosterior(parts, innovation, mean, components)


def lift_posterior(
    coarse: Coarse, observed: Detection, shortlist: int | None, schedule: Schedule
) -> PosteriorLift:
    """Lift n observations that differ only in their points."""
    mixture, first = coarse.mixture, first_row(observed)
    view = first.whitening_view(mixture.size_in_image(first.camera))
    count = len(mixture.mean)
    listed = min(shortlist or count, count)

    def finish(
        one: Detection,
        index: jax.Array,
        found: ComponentPosterior,
        means: jax.Array,
        within: jax.Array,
    ) -> PosteriorLift:
        weight = found.responsibility
        mean = dot(weight, means)
        offsets = (means - mean[None]).reshape(listed, -1, 3)
        between = einsum("tja,tjb->jab", weight[:, None, None] * offsets, offsets)
        objective, best = -mixture.temperature * found.log_total, index[jnp.argmax(weight)]
        lifted = one.as_lift(view, mean.reshape(-1, 3), objective, best)
        return PosteriorLift(**vars(lifted), covariance=within.reshape(between.shape) + between)

    def condition_listed(one: Detection) -> PosteriorLift:
        index, log_taper = choose(coarse, view, one.points, shortlist)
        parts, _, means, found = infer(mixture, index, log_taper, view, one.points)
        within = dot(found.inflated, _remaining(mixture.take(index), parts))
        return finish(one, index, found, means, within)

    # Once the lists hold more than all the components, it is cheaper to condition each just once.
    if len(observed.points) * listed <= count:
        floats = footprint(mixture.origin, listed)
        return map_in_blocks(condition_listed, observed, floats, schedule)
    parts = _condition(mixture, view)
    remaining = _remaining(mixture, parts)

    @jax.checkpoint
    def look_up_listed(rows: Detection) -> PosteriorLift:
        index, log_taper = jax.vmap(lambda x: choose(coarse, view, x, shortlist))(rows.points)
        images = lax.collapse(jax.vmap(view.of_points)(rows.points), 1)
        innovation, means = parts.update_listed(images, index)
        log_weight = mixture.log_probability[index] / mixture.temperature + log_taper
        each = functools.partial(weigh, size=view.num_observed, temperature=mixture.temperature)
        found = jax.vmap(each)(log_weight, parts.log_volume[index], jnp.sum(innovation**2, 2))
        share = to_dense(index, found.inflated, count)
        return jax.vmap(finish)(rows, index, found, means, dot(share, remaining))

    blocks = functools.partial(in_blocks, look_up_listed, observed)
    small, large = (max(min(pairs, 2**31 // count) // listed, 1) for pairs in _PAIRS_AT_ONCE)
    return by_schedule(schedule, lambda: blocks(small), lambda: blocks(large))


def _remaining(mixture: Mixture, parts: Conditional) -> jax.Array:
    """Shape (T, 9 J): what is left of each joint's covariance, whatever the image."""
    left, joints = mixture.covariance - dot(parts.gain.mT, parts.gain), len(mixture.origin) // 3
    blocks = jnp.diagonal(left.reshape(-1, joints, 3, joints, 3), axis1=1, axis2=3)
    return lax.collapse(jnp.moveaxis(blocks, 3, 1), 1)
