"""The posterior over poses: its mean, each joint's covariance, and draws from it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from asx_jax._linalg import dot, einsum
from asx_jax.pose._batch import map_in_blocks
from asx_jax.pose._cholesky import cholesky_and_inverse
from asx_jax.pose._mixture import DEGREES_OF_FREEDOM, Mixture, log_student_t, safe_log
from asx_jax.pose._observation import Observation, View
from asx_jax.pose._result import PosteriorLift, common_fields
from asx_jax.pose._shortlist import Coarse, choose
from asx_jax.projection import Schedule


class Conditional(NamedTuple):
    """T components over poses of D = 3 J numbers, ready for any image of M = 2 J under one view.

    Attributes:
        log_weight: Shape (T,): the log of the probability, over the volume of the image's spread.
        mean: Shape (T, D).
        image: Shape (T, M): the mean's.
        whitener: Shape (T, M, M): the inverse Cholesky factor of the image's covariance.
        gain: Shape (T, M, D): takes an innovation to the change of the pose.
        covariance: Shape (T, J, 3, 3): what remains of each joint's, whatever the image.
    """

    log_weight: jax.Array
    mean: jax.Array
    image: jax.Array
    whitener: jax.Array
    gain: jax.Array
    covariance: jax.Array

    def take(self, index: jax.Array) -> "Conditional":
        """Only some of the components."""
        return Conditional(*(field[index] for field in self))


def condition(mixture: Mixture, view: View) -> Conditional:
    """The work that does not depend on the points, under a view that makes the noise standard."""
    matrix = view.matrix
    cross = dot(mixture.covariance, matrix.T).mT
    covariance = dot(cross, matrix.T) + jnp.eye(len(matrix), dtype=matrix.dtype)[None]
    whitener = cholesky_and_inverse(covariance)[1]
    gain = dot(whitener, cross)
    # The weights' terms take the density back to image units, with the translation integrated out.
    log_volume = safe_log(view.weight.sum()) - safe_log(view.weight).sum()
    log_volume -= jnp.log(jnp.diagonal(whitener, axis1=1, axis2=2)).sum(axis=1)
    return Conditional(
        log_weight=mixture.log_probability - log_volume,
        mean=mixture.mean,
        image=dot(mixture.mean, matrix.T),
        whitener=whitener,
        gain=gain,
        covariance=_joint_blocks(mixture.covariance) - _joint_blocks(dot(gain.mT, gain)),
    )


def _joint_blocks(matrices: jax.Array) -> jax.Array:
    """The diagonal blocks (T, J, 3, 3) of matrices (T, D, D), by slices, which beat a gather."""
    count, size, _ = matrices.shape
    # Read in rows that are three entries too long, each joint's rows start at its own block.
    skewed = jnp.pad(lax.collapse(matrices, 1), ((0, 0), (0, size))).reshape(count, size // 3, -1)
    return skewed[:, :, : 3 * size].reshape(count, -1, 3, size)[..., :3]


class Posterior(NamedTuple):
    """T components, given one image.

    Attributes:
        innovation: Shape (T, M): how far the image lies from each, in its standard deviations.
        mean: Shape (T, D).
        precision: Shape (T,): the mean of the inverse of the factor that scales each covariance.
        inflation: Shape (T,): the mean of that factor.
        responsibility: Shape (T,), summing to 1.
        objective: Shape (): the negative log likelihood, softened by the temperature.
    """

    innovation: jax.Array
    mean: jax.Array
    precision: jax.Array
    inflation: jax.Array
    responsibility: jax.Array
    objective: jax.Array


def update(
    parts: Conditional,
    log_taper: jax.Array,
    view: View,
    points: jax.Array,
    temperature: jax.Array | float,
) -> Posterior:
    """Bayes' rule for points (J, 2), with the short list's weights `log_taper` (T,)."""
    miss = view.of_points(points).reshape(1, -1) - parts.image
    innovation = einsum("tmn,tn->tm", parts.whitener, miss)
    sq_distance, freedom = jnp.sum(innovation**2, axis=1), DEGREES_OF_FREEDOM + view.num_observed
    log_evidence = parts.log_weight + log_student_t(sq_distance, view.num_observed)
    softened = log_evidence / temperature + log_taper
    return Posterior(
        innovation=innovation,
        mean=parts.mean + einsum("tm,tmd->td", innovation, parts.gain),
        precision=freedom / (DEGREES_OF_FREEDOM + sq_distance),
        inflation=(DEGREES_OF_FREEDOM + sq_distance) / (freedom - 2),
        responsibility=jax.nn.softmax(softened),
        objective=-temperature * jax.nn.logsumexp(softened),
    )


def infer(
    mixture: Mixture,
    coarse: Coarse,
    view: View,
    points: jax.Array,
    shortlist: int | None,
    conditioned: Conditional | None = None,
) -> tuple[jax.Array, Conditional, Posterior]:
    """The short list for points (J, 2), and its posterior. All may be `conditioned` already."""
    index, log_taper = choose(coarse, view, points, shortlist)
    parts = condition(mixture.take(index), view) if conditioned is None else conditioned.take(index)
    return index, parts, update(parts, log_taper, view, points, mixture.temperature)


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
    # Once the lists hold more than all the components, it is cheaper to condition each just once.
    conditioned = condition(mixture, view) if len(observed.points) * listed > count else None

    def lift_one(one: Observation) -> PosteriorLift:
        index, parts, posterior = infer(mixture, coarse, view, one.points, shortlist, conditioned)
        weight = posterior.responsibility
        mean = dot(weight, posterior.mean)
        within = einsum("t,tjab->jab", weight * posterior.inflation, parts.covariance)
        offsets = (posterior.mean - mean[None]).reshape(listed, -1, 3)
        between = einsum("tja,tjb->jab", weight[:, None, None] * offsets, offsets)
        best = index[jnp.argmax(weight)]
        fields = common_fields(view, one, mean.reshape(-1, 3), posterior.objective, best)
        return PosteriorLift(**fields, covariance=within + between)

    # A row holds less of a component that is conditioned already, and hardly any if it lists them
    # all. Its blocks should then be large, since each adds to the gradient of every component.
    lighter = 1 if conditioned is None else 3 if listed < count else 48
    return map_in_blocks(lift_one, observed, -(-listed // lighter), schedule)


def draw(
    key: jax.Array, parts: Conditional, posterior: Posterior, roots: jax.Array, view: View
) -> jax.Array:
    """One pose (J, 3) from the posterior, given the roots (T, m, D) of the prior's covariances."""
    choice_key, normal_key = jax.random.split(key)
    t = jax.random.categorical(choice_key, jnp.log(lax.stop_gradient(posterior.responsibility)))
    matrix = view.matrix
    sizes = np.cumsum([roots.shape[1], len(matrix), DEGREES_OF_FREEDOM + len(matrix)])
    normal = jax.random.normal(normal_key, (int(sizes[-1]),), matrix.dtype)
    latent, noise, spare = jnp.split(normal, sizes[:-1])
    # A draw from the prior, less what its own noisy image would reveal, is a posterior draw.
    free = dot(latent, roots[t])
    revealed = dot(parts.whitener[t], dot(matrix, free) + noise)
    deviation = free - dot(revealed, parts.gain[t])
    freedom = DEGREES_OF_FREEDOM + view.num_observed
    chi_squared = jnp.sum(jnp.where(lax.iota(matrix.dtype, len(spare)) < freedom, spare**2, 0))
    stretch = jnp.sqrt(freedom / posterior.precision[t] / chi_squared)
    return (posterior.mean[t] + stretch * deviation).reshape(-1, 3)
