"""The posterior of a mixture whose components add a few directions to one shared covariance.

A row of component t is `mean[t] + z @ factor[t] + e`, for a standard z and for e with the shared
covariance. So one Gaussian is conditioned in full, and each component then solves for its z.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from asx_jax._linalg import dot, einsum
from asx_jax.density._blocks import CPU_BLOCK, map_in_blocks
from asx_jax.density._gaussian import (
    LARGEST_BATCHED,
    Conditional,
    Measurement,
    condition_gaussians,
    rounding,
    whitening,
)
from asx_jax.density._student import Evidence, draw_component, weigh
from asx_jax.projection import Schedule, register_result

_Result = TypeVar("_Result")


@register_result
@dataclasses.dataclass(frozen=True)
class Posterior:
    """What a density says of rows, given a measurement of each.

    Attributes:
        mean: Shape (..., d), in the data's units. It is NaN where the status is `INVALID`.
        variance: Shape (..., d): each column's.
        log_evidence: Shape (...,): the log density of what was observed, at temperature 1.
        simplex: Shape (...,), int32: the likeliest row of `density.model.complex`.
        status: Shape (...,), int32: a `Status`.
    """

    mean: jax.Array
    variance: jax.Array
    log_evidence: jax.Array
    simplex: jax.Array
    status: jax.Array


class FactorMixture(NamedTuple):
    """T components over d numbers, with r directions each."""

    log_probability: jax.Array  # (T,)
    mean: jax.Array  # (T, d)
    factor: jax.Array  # (T, r, d)
    covariance: jax.Array  # (d, d): the shared one
    temperature: jax.Array  # shape ()


class Observation(NamedTuple):
    """One row's m measurements, in the mixture's units. Each field has shape (m,)."""

    values: jax.Array  # zero where missing
    seen: jax.Array  # 1 or 0
    variance: jax.Array  # the noise's

    @property
    def is_exact(self) -> jax.Array:
        """Which entries were seen without noise."""
        return (self.seen > 0) & (self.variance == 0)


class View(NamedTuple):
    """A `FactorMixture`, ready for any m numbers that one measurement may give."""

    mixture: FactorMixture
    measurement: Measurement
    size: jax.Array  # shape (): how many of the m are seen
    # The shared Gaussian, conditioned. Its whitener whitens `image` and `loading`.
    shared: Conditional
    image: jax.Array  # (T, m): the means'
    loading: jax.Array  # (T, r, m): the image of the factors
    whitener: jax.Array  # (T, r, r): the inverse Cholesky factor of the precision of z
    log_volume: jax.Array  # (T,)
    mean: jax.Array  # (T, d): less what the shared Gaussian makes of its image
    root: jax.Array  # (T, r, d): of the covariance that z leaves

    def infer(self, values: jax.Array) -> tuple[Evidence, jax.Array]:
        """The components' evidence for values (m,), and their means (T, d) given those."""
        (white,), (common,) = self.shared.update(values)
        miss = white[None] - self.image
        pull = _apply(self.whitener, _apply(self.loading, miss))
        latent = _apply(self.whitener.mT, pull)
        # Woodbury's identity gives the same distance as a difference, which would lose digits.
        left = miss - _apply(self.loading.mT, latent)
        sq_distance = jnp.sum(left**2, axis=1) + jnp.sum(latent**2, axis=1)
        mixture = self.mixture
        evidence = weigh(
            mixture.log_probability, self.log_volume, sq_distance, self.size, mixture.temperature
        )
        return evidence, common[None] + self.mean + _apply(self.root.mT, pull)

    def summarise(self, values: jax.Array) -> tuple[jax.Array, ...]:
        """The mean (d,), variance (d,), log evidence and best component, given values (m,)."""
        evidence, means = self.infer(values)
        weight, inflated = evidence.responsibility, evidence.responsibility * evidence.inflation
        mean = dot(weight, means)
        shared = jnp.diagonal(self.mixture.covariance) - jnp.sum(self.shared.gain[0] ** 2, axis=0)
        variance = inflated.sum() * jnp.maximum(shared, 0)
        variance += dot(inflated, jnp.sum(self.root**2, axis=1))
        variance += dot(weight, (means - mean[None]) ** 2)
        log_evidence = jax.nn.logsumexp(self.mixture.log_probability + evidence.log_likelihood)
        return mean, variance, log_evidence, jnp.argmax(weight).astype(jnp.int32)

    def draw(self, keys: jax.Array, values: jax.Array, shared_root: jax.Array) -> jax.Array:
        """A row (d,) for each key, given values (m,) and a root of the shared covariance."""
        evidence, means = self.infer(values)

        def draw_one(key: jax.Array) -> jax.Array:
            choice_key, own_key, shared_key = jax.random.split(key, 3)
            t, stretch = draw_component(choice_key, evidence, self.size, len(values))
            own = dot(jax.random.normal(own_key, self.root.shape[1:2], values.dtype), self.root[t])
            shared = self.shared.draw(shared_key, 0, shared_root, self.measurement)
            return means[t] + stretch * (own + shared)

        return jax.vmap(draw_one)(keys)


def _apply(matrices: jax.Array, vectors: jax.Array) -> jax.Array:
    return einsum("tab,tb->ta", matrices, vectors)


def make_view(mixture: FactorMixture, matrix: jax.Array | None, one: Observation) -> View:
    """The work that depends on which entries are seen and on their noise, but not on the values."""
    variance = one.variance
    if matrix is not None:  # whose rows may repeat each other
        variance += dot(matrix**2, rounding(mixture.covariance))
    measurement = Measurement(matrix, jnp.where(one.seen > 0, variance, 1), one.seen)
    origin = jnp.zeros_like(mixture.mean[:1])
    shared = condition_gaussians(origin, mixture.covariance[None], measurement)

    stacked = jnp.concatenate([mixture.mean[:, None], mixture.factor], axis=1)
    shown = stacked if matrix is None else dot(stacked, matrix.T)
    shown = dot(shown, (shared.whitener[0] * one.seen[None]).T)
    unexplained = stacked - dot(shown, shared.gain[0])
    loading = shown[:, 1:]
    precision = dot(loading, loading.mT)
    precision += jax.vmap(lambda own: jnp.diag(1 + rounding(own)))(precision)
    whitener, log_volume = whitening(precision)
    return View(
        mixture=mixture,
        measurement=measurement,
        size=one.seen.sum(),
        shared=shared,
        image=shown[:, 0],
        loading=loading,
        whitener=whitener,
        log_volume=shared.log_volume + log_volume,
        mean=unexplained[:, 0],
        root=dot(whitener, unexplained[:, 1:]),
    )


def map_rows(
    f: Callable[..., _Result],
    mixture: FactorMixture,
    matrix: jax.Array | None,
    rows: tuple[Any, ...],
    schedule: Schedule,
    extra: int = 0,
    together: bool = False,
) -> _Result:
    """`f(view, *row)` for each row, whose first part is an `Observation`.

    Each row has its own view, or if they go `together`, the first's. `f` may use `extra` floats.
    """
    if together:
        view = make_view(mixture, matrix, jax.tree.map(lambda leaf: leaf[0], rows[0]))
        footprint = 2 * (view.image.size + view.mean.size) + extra
        return map_in_blocks(lambda row: f(view, *row), rows, footprint, schedule)
    (count, rank, width), size = mixture.factor.shape, rows[0].seen.shape[1]
    footprint = count * (rank + 1) * (size + 2 * width) + 4 * size * max(size, width) + extra
    if size > LARGEST_BATCHED:  # one at a time, since batched LAPACK calls can deadlock
        footprint = max(footprint, CPU_BLOCK)
    return map_in_blocks(
        lambda row: f(make_view(mixture, matrix, row[0]), *row), rows, footprint, schedule
    )
