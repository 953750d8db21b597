"""A fitted density, and its posterior in standard units.

Its components add a few directions to one shared covariance, as in a mixture of factor analysers.
A row of component t is `mean[t] + z @ factor[t] + e`, for a standard z and for e with the shared
covariance. So one Gaussian is conditioned in full, and each component then solves for its z.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from asx_jax._linalg import dot, einsum
from asx_jax._runtime import checks, in_blocks
from asx_jax.density._student import (
    EMPTY,
    LARGEST_BATCHED,
    ComponentPosterior,
    Measurement,
    condition_gaussians,
    draw_component,
    rounding,
    weigh,
    whitening,
)
from asx_jax.model import Model, check_model
from asx_jax.projection import Schedule, Status, by_schedule, register_result

_Result = TypeVar("_Result")

MAX_COLUMNS = 2048  # a row with gaps of its own costs the cube of this
# The floats in a block. A CPU's stay in its cache, and an accelerator's are enough to fill it.
_CPU_BLOCK, _ACCELERATOR_BLOCK = 3 * 2**19, 2**27
_LANES = 16
_SHORTLIST = 8  # components, of which a fit's own many predictions weigh no more


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Density:
    """A mixture over rows of d numbers, with a Student-t for each of a model's T simplices.

    The Student-t of simplex t has 4 degrees of freedom. For `(row - center) / scale`, its location
    is `mean[t]` and its scale matrix is `shared.T @ shared + factor[t].T @ factor[t]`. Any values
    of `logits`, `mean`, `factor` and `shared` are valid, and they do not depend on the data's
    units, so an optimiser can tune them freely.

    Attributes:
        model: The model of the rows, with their gaps filled.
        center: Shape (d,): the columns' means, without the cells that were taken for errors.
        scale: Shape (d,): their standard deviations with `standardize`, and otherwise the root
            mean square of those.
        logits: Shape (T,): their softmax gives the simplices' probabilities.
        mean: Shape (T, d).
        factor: Shape (T, r, d): the r main directions in which each simplex's rows vary.
        shared: Shape (d, d): the root of the covariance that all the simplices add.
        temperature: Shape (): divides each simplex's log likelihood when `condition` weighs them.
        smoothing: Shape (4,): as `fit_density` chose it, or was given it. It is only a record.
        reach: Shape (): the largest length that the sphere map divided out of a training row.
        spread: Shape (d,), or None for ones: multiplies the deviation of a gap in each column, and
            of its draws, so that its intervals held 95% in cross-validation. It plays no part in
            the likelihood, under a `matrix`, or in a row with nothing observed.
        limits: Shape (2, d), or None: the low and the high bound beyond which `fit_density` took a
            cell for an error. Only the command and the imputer act on it.
    """

    model: Model
    center: jax.Array
    scale: jax.Array
    logits: jax.Array
    mean: jax.Array
    factor: jax.Array
    shared: jax.Array
    temperature: jax.Array
    smoothing: jax.Array
    reach: jax.Array
    spread: jax.Array | None = None
    limits: jax.Array | None = None


def check_density(density: Any) -> None:
    """Refuse anything but one well-formed density."""
    checks.check_type(density, "density", Density, "fit_density")
    check_model(density.model)
    if np.ndim(density.factor) != 3:
        raise ValueError("density.factor must have 3 axes; map over a stack of densities with vmap")
    count, width = len(density.model.complex.mask), len(density.model.sphere.center)
    shapes = {
        "center": (width,),
        "scale": (width,),
        "logits": (count,),
        "mean": (count, width),
        "factor": (count, density.factor.shape[1], width),
        "shared": (width, width),
        "temperature": (),
        "reach": (),
    }
    optional = {"spread": (width,), "limits": (2, width)}
    shapes |= {name: optional[name] for name in optional if getattr(density, name) is not None}
    checks.check_fields(density, "density", shapes)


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


@register_result
@dataclasses.dataclass(frozen=True)
class Recovery:
    """The rows of a complex that best explain a measurement of each.

    Attributes:
        mean: Shape (..., d), in the data's units. It is NaN where the status is `INVALID`.
        sq_distance: Shape (...,): from its image to what was observed, weighted.
        simplex: Shape (...,), int32: the row of `density.model.complex` that it lies on.
        status: Shape (...,), int32: a `Status`.
    """

    mean: jax.Array
    sq_distance: jax.Array
    simplex: jax.Array
    status: jax.Array


class FactorMixture(NamedTuple):
    """T components over d numbers, with r directions each."""

    log_probability: jax.Array  # (T,)
    mean: jax.Array  # (T, d)
    factor: jax.Array  # (T, r, d)
    covariance: jax.Array  # (d, d): the shared one
    temperature: jax.Array  # shape ()

    def near(self, row: "Measured") -> "FactorMixture":
        """The few components whose means lie nearest to what is seen of a row."""
        sq_distance = dot((self.mean - row.values[None]) ** 2, row.seen)
        sq_distance = jnp.where(self.log_probability > EMPTY / 2, sq_distance, jnp.inf)
        index = lax.top_k(-sq_distance, min(_SHORTLIST, len(self.mean)))[1]
        own = self.log_probability[index], self.mean[index], self.factor[index]
        return FactorMixture(*own, self.covariance, self.temperature)


class Measured(NamedTuple):
    """One row's m measurements, in the mixture's units. Each field has shape (m,)."""

    values: jax.Array  # zero where missing
    seen: jax.Array  # 1 or 0
    variance: jax.Array  # the noise's

    @property
    def is_exact(self) -> jax.Array:
        """Which entries were seen without noise."""
        return (self.seen > 0) & (self.variance == 0)

    def without(self, hidden: jax.Array) -> "Measured":
        """With gaps at those of the entries seen where `hidden` (m,) is 1."""
        return self._replace(values=self.values * (1 - hidden), seen=self.seen - hidden)


class FactorConditional:
    """A `FactorMixture`, ready for any m numbers that one measurement may give."""

    def __init__(self, mixture: FactorMixture, matrix: jax.Array | None, row: Measured) -> None:
        """Do the work that depends on a row's gaps and on its noise, but not on its values."""
        variance = row.variance
        if matrix is not None:  # whose rows may repeat each other
            variance += dot(matrix**2, rounding(mixture.covariance))
        self.mixture = mixture
        self.measurement = Measurement(matrix, jnp.where(row.seen > 0, variance, 1), row.seen)
        origin, covariance = jnp.zeros_like(mixture.mean[:1]), mixture.covariance[None]
        self.shared = condition_gaussians(origin, covariance, self.measurement, alone=True)
        self.image, self.mean = self._split(mixture.mean)  # (T, m) and (T, d)
        self.loading, unexplained = self._split(mixture.factor)  # (T, r, m) and (T, r, d)

        # XLA:CPU multiplies small matrices three times as fast if the result fills its SIMD lanes.
        _, rank, size = self.loading.shape
        spare = -rank % _LANES if size <= LARGEST_BATCHED else 0
        padded = jnp.pad(self.loading.mT, ((0, 0), (0, 0), (0, spare)))
        precision = dot(self.loading, padded)[..., :rank]  # (T, r, r): that of z
        precision += jax.vmap(lambda own: jnp.diag(1 + rounding(own)))(precision)
        self.whitener, log_volume = whitening(precision)
        self.size = row.seen.sum()  # shape (): how many of the m are seen
        self.log_volume = self.shared.log_volume + log_volume  # (T,)
        self.root = dot(self.whitener, unexplained)  # (T, r, d): of the covariance that z leaves

    def _split(self, vectors: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The whitened image of vectors (..., d), and what the shared Gaussian leaves of them."""
        # Masking the vectors, and not the whitener, keeps a `vmap`'s axis first. XLA would
        # otherwise spend a fifth of its time on transposing.
        white = dot(self.measurement.image(vectors), self.shared.whitener[0].T)
        return white, vectors - dot(white, self.shared.gain[0])

    def infer(self, row: Measured) -> tuple[ComponentPosterior, jax.Array]:
        """What a row says of the components, and their means (T, d) given it."""
        (white,), (common,) = self.shared.update(row.values)
        miss = white[None] - self.image
        pull = einsum("trs,ts->tr", self.whitener, einsum("trm,tm->tr", self.loading, miss))
        latent = einsum("tr,trs->ts", pull, self.whitener)
        # Woodbury's identity gives the same distance as a difference, which would lose digits.
        left = miss - einsum("tr,trm->tm", latent, self.loading)
        sq_distance = jnp.sum(left**2, axis=1) + jnp.sum(latent**2, axis=1)
        mixture = self.mixture
        components = weigh(
            mixture.log_probability, self.log_volume, sq_distance, self.size, mixture.temperature
        )
        return components, common[None] + self.mean + einsum("tr,trd->td", pull, self.root)

    def summarise(self, row: Measured) -> Posterior:
        """The posterior given a row, in the mixture's units."""
        components, means = self.infer(row)
        weight, inflated = components.responsibility, components.inflated
        mean = dot(weight, means)
        shared = jnp.diagonal(self.mixture.covariance) - jnp.sum(self.shared.gain[0] ** 2, axis=0)
        variance = inflated.sum() * jnp.maximum(shared, 0)
        variance += dot(inflated, jnp.sum(self.root**2, axis=1))
        variance += dot(weight, (means - mean[None]) ** 2)
        log_evidence = jax.nn.logsumexp(self.mixture.log_probability + components.log_likelihood)
        best, status = jnp.argmax(weight).astype(jnp.int32), jnp.int32(Status.OPTIMAL.value)
        return Posterior(mean, variance, log_evidence, best, status)

    def draw(
        self, keys: jax.Array, row: Measured, shared_root: jax.Array, spread: jax.Array
    ) -> jax.Array:
        """A draw (d,) for each key, given a row, the shared covariance's root and a spread (d,)."""
        components, means = self.infer(row)
        mean = dot(components.responsibility, means)

        def draw_one(key: jax.Array) -> jax.Array:
            choice_key, own_key, shared_key = jax.random.split(key, 3)
            t, stretch = draw_component(choice_key, components, self.size, len(row.seen))
            own = dot(jax.random.normal(own_key, self.root.shape[1:2], means.dtype), self.root[t])
            shared = self.shared.draw(shared_key, 0, shared_root, self.measurement)
            return mean + spread * (means[t] - mean + stretch * (own + shared))

        return jax.vmap(draw_one)(keys)


def map_rows(
    f: Callable[..., _Result],
    mixture: FactorMixture,
    matrix: jax.Array | None,
    rows: tuple[Any, ...],
    schedule: Schedule,
    *,
    same_noise: bool = False,
    shortlist: bool = False,
    extra: int = 0,
) -> _Result:
    """`f(conditional, *row)` for each row, whose first part is `Measured`.

    Rows with the `same_noise` and the same gaps share one conditional. `f` may use `extra` floats.
    With a `shortlist` each row has a conditional of its own, over the components `near` it.
    """
    (count, rank, width), seen = mixture.factor.shape, rows[0].seen
    size, count = seen.shape[1], min(count, _SHORTLIST) if shortlist else count

    def together(rows: tuple[Any, ...]) -> _Result:
        first = first_row(rows[0])
        components = mixture.near(first) if shortlist else mixture
        conditional = FactorConditional(components, matrix, first)
        footprint = 2 * count * (size + width) + extra
        return map_in_blocks(lambda row: f(conditional, *row), rows, footprint, schedule)

    footprint = count * (rank + 1) * (size + 2 * width) + 4 * size * max(size, width) + extra
    if size > LARGEST_BATCHED:  # one at a time, so that each is `alone` for `whitening`
        footprint = max(footprint, _CPU_BLOCK)
    return map_measurements(together, rows, seen if same_noise else None, footprint, schedule)


def map_measurements(
    f: Callable[[Any], _Result], rows: Any, seen: Any, footprint: int, schedule: Schedule
) -> _Result:
    """Apply `f`, which takes rows that share one measurement, to all at once or to each by itself.

    They share it if their entries `seen` (n, m) are the same. With None they are known not to.
    A row by itself works on `footprint` floats.
    """

    def apart(rows: Any) -> _Result:
        return map_in_blocks(lambda row: first_row(f(_as_batch(row))), rows, footprint, schedule)

    if seen is None or len(seen) < 2:
        return apart(rows)
    return lax.cond(jnp.all(seen == seen[:1]), f, apart, rows)


def map_in_blocks(
    f: Callable[[Any], _Result], rows: Any, footprint: int, schedule: Schedule
) -> _Result:
    """`vmap(f)(rows)` in bounded memory, where a row works on `footprint` floats.

    `lax.map(batch_size=)` would compile `f` a second time, for the rows that are left over.
    """

    def mapped(rows: Any) -> _Result:
        # XLA:CPU's reductions are many times slower beside an axis of length 1.
        return _as_batch(f(first_row(rows))) if _count(rows) == 1 else jax.vmap(f)(rows)

    small, large = (max(floats // footprint, 1) for floats in (_CPU_BLOCK, _ACCELERATOR_BLOCK))
    if _count(rows) <= small:
        return mapped(rows)
    blocks = functools.partial(in_blocks, jax.checkpoint(mapped), rows)
    return by_schedule(schedule, lambda: blocks(small), lambda: blocks(large))


def first_row(rows: Any) -> Any:
    """The first entry of each array (n, ...) in a pytree."""
    return jax.tree.map(lambda leaf: leaf[0], rows)


def _as_batch(row: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[None], row)


def _count(rows: Any) -> int:
    return len(jax.tree.leaves(rows)[0])
