"""The posterior over poses: its mean, each joint's covariance, and draws from it."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from asx_jax._linalg import dot, einsum
from asx_jax._runtime import in_blocks
from asx_jax.density import (
    Conditional,
    Evidence,
    condition_gaussians,
    draw_component,
    map_in_blocks,
    weigh,
)
from asx_jax.pose._mixture import COMPONENT_FLOATS, Mixture, safe_log
from asx_jax.pose._observation import Observation, View
from asx_jax.pose._result import PosteriorLift, common_fields
from asx_jax.pose._shortlist import Coarse, choose
from asx_jax.projection import Schedule, by_schedule, to_dense

_PAIRS_AT_ONCE = 3 * 2**13, 2**19  # of a pose and a component: on a CPU, and elsewhere


class Posterior(NamedTuple):
    """T components over poses of D = 3 J numbers, given one image of M = 2 J."""

    parts: Conditional  # the components, conditioned on the view
    innovation: jax.Array  # (T, M)
    mean: jax.Array  # (T, D)
    evidence: Evidence  # its `log_total` is minus the objective over the temperature


def condition(mixture: Mixture, view: View) -> Conditional:
    """The work that does not depend on the points, under a view that makes the noise standard."""
    parts = condition_gaussians(mixture.mean, mixture.covariance, view.measurement)
    # The weights' terms take the density back to image units, with the translation integrated out.
    log_volume = safe_log(view.weight.sum()) - safe_log(view.weight).sum()
    return parts._replace(log_volume=parts.log_volume + log_volume)


def infer(mixture: Mixture, log_taper: jax.Array, view: View, points: jax.Array) -> Posterior:
    """Bayes' rule for points (J, 2), with the short list's weights `log_taper` (T,)."""
    parts = condition(mixture, view)
    innovation, mean = parts.update(view.of_points(points).ravel())
    log_weight = mixture.log_probability / mixture.temperature + log_taper
    sq_distance = jnp.sum(innovation**2, axis=1)
    evidence = weigh(
        log_weight, parts.log_volume, sq_distance, view.num_observed, mixture.temperature
    )
    return Posterior(parts, innovation, mean, evidence)


def lift_posterior(
    mixture: Mixture,
    coarse: Coarse,
    observed: Observation,
    shortlist: int | None,
    schedule: Schedule,
) -> PosteriorLift:
    """Lift n observations that differ only in their points."""
    first = jax.tree.map(lambda leaf: leaf[0], observed)
    view = first.whitening_view(mixture.size_in_image(first.camera))
    count = len(mixture.mean)
    listed = min(shortlist or count, count)

    def finish(
        one: Observation, index: jax.Array, evidence: Evidence, means: jax.Array, within: jax.Array
    ) -> PosteriorLift:
        weight = evidence.responsibility
        mean = dot(weight, means)
        offsets = (means - mean[None]).reshape(listed, -1, 3)
        between = einsum("tja,tjb->jab", weight[:, None, None] * offsets, offsets)
        objective, best = -mixture.temperature * evidence.log_total, index[jnp.argmax(weight)]
        fields = common_fields(view, one, mean.reshape(-1, 3), objective, best)
        return PosteriorLift(**fields, covariance=within.reshape(between.shape) + between)

    def condition_listed(one: Observation) -> PosteriorLift:
        index, log_taper = choose(coarse, view, one.points, shortlist)
        few = mixture.take(index)
        parts, _, means, evidence = infer(few, log_taper, view, one.points)
        within = dot(evidence.responsibility * evidence.inflation, _remaining(few, parts))
        return finish(one, index, evidence, means, within)

    # Once the lists hold more than all the components, it is cheaper to condition each just once.
    if len(observed.points) * listed <= count:
        return map_in_blocks(condition_listed, observed, listed * COMPONENT_FLOATS, schedule)
    parts = condition(mixture, view)
    remaining = _remaining(mixture, parts)

    @jax.checkpoint
    def look_up_listed(rows: Observation) -> PosteriorLift:
        index, log_taper = jax.vmap(lambda x: choose(coarse, view, x, shortlist))(rows.points)
        images = lax.collapse(jax.vmap(view.of_points)(rows.points), 1)
        innovation, means = parts.update_listed(images, index)
        log_weight = mixture.log_probability[index] / mixture.temperature + log_taper
        each = functools.partial(weigh, size=view.num_observed, temperature=mixture.temperature)
        evidence = jax.vmap(each)(log_weight, parts.log_volume[index], jnp.sum(innovation**2, 2))
        share = to_dense(index, evidence.responsibility * evidence.inflation, count)
        return jax.vmap(finish)(rows, index, evidence, means, dot(share, remaining))

    blocks = functools.partial(in_blocks, look_up_listed, observed)
    small, large = (max(min(pairs, 2**31 // count) // listed, 1) for pairs in _PAIRS_AT_ONCE)
    return by_schedule(schedule, lambda: blocks(small), lambda: blocks(large))


def _remaining(mixture: Mixture, parts: Conditional) -> jax.Array:
    """Shape (T, 9 J): what is left of each joint's covariance, whatever the image."""
    explained = _joint_blocks(dot(parts.gain.mT, parts.gain))
    return lax.collapse(_joint_blocks(mixture.covariance) - explained, 1)


def _joint_blocks(matrices: jax.Array) -> jax.Array:
    """The diagonal blocks (T, J, 3, 3) of matrices (T, D, D), by slices, which beat a gather."""
    count, size, _ = matrices.shape
    # Read in rows that are three entries too long, each joint's rows start at its own block.
    skewed = jnp.pad(lax.collapse(matrices, 1), ((0, 0), (0, size))).reshape(count, size // 3, -1)
    return skewed[:, :, : 3 * size].reshape(count, -1, 3, size)[..., :3]


def draw(key: jax.Array, posterior: Posterior, roots: jax.Array, view: View) -> jax.Array:
    """One pose (J, 3) from the posterior, given the roots (T, m, D) of the prior's covariances."""
    choice_key, normal_key = jax.random.split(key)
    t, stretch = draw_component(
        choice_key, posterior.evidence, view.num_observed, 2 * len(view.weight)
    )
    deviation = posterior.parts.draw(normal_key, t, roots[t], view.measurement)
    return (posterior.mean[t] + stretch * deviation).reshape(-1, 3)
