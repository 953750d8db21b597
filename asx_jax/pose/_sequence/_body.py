"""The prior, as the objective over a clip needs it. Lengths are in units of the figure's radius."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from asx_jax._linalg import cholesky_and_inverse, divide, dot, einsum, norm
from asx_jax.pose._mixture import Mixture
from asx_jax.pose._sequence import _tuned
from asx_jax.pose._skeleton import Skeleton, find_joint, mirror_joints

_OWN_COVARIANCE = 0.4  # the share of a component's covariance that `fit_prior` did not borrow
_STANDING_CHAIN = ("ankle", "knee", "hip", "shoulder")
_CHAIN_OVER_HEIGHT = 0.779  # from ankle to shoulder, in Drillis and Contini's proportions

Bones = tuple[tuple[int, int], ...]


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Anatomy:
    """What is known of the J joints before any pose is seen."""

    bones: Bones  # the B pairs (parent, child): one tree or several, or none at all
    mirror: tuple[int, ...]  # each joint's twin on the other side, or itself
    allowance: tuple[float, ...]  # how far from the prior's the detector may put each joint
    chain: tuple[int, ...]  # a person's left and right ankle, knee, hip and shoulder; or empty
    wrists: tuple[int, ...] = ()  # a person's

    @classmethod
    def of(cls, skeleton: Skeleton | None, allowance: tuple[float, ...]) -> "Anatomy":
        if skeleton is None:
            return cls((), tuple(range(len(allowance))), allowance, ())
        names = [f"{side}_{joint}" for joint in _STANDING_CHAIN for side in ("left", "right")]
        found = tuple(j for name in names if (j := find_joint(skeleton, name)) is not None)
        chain = found if len(found) == len(names) else ()
        wrists = (find_joint(skeleton, f"{side}_wrist") for side in ("left", "right") if chain)
        named = tuple(joint for joint in wrists if joint is not None)
        return cls(skeleton.bones, mirror_joints(skeleton), allowance, chain, named)

    @property
    def placements(self) -> np.ndarray:
        """Shape (4, J, J): take joints to the shifts by which two skeletons of one person differ.

        They widen the hips, raise them along the trunk, and do the same for the shoulders.
        """
        joints = np.eye(len(self.mirror))
        if not self.chain:
            return np.zeros((4, *joints.shape))
        hips, shoulders = joints[list(self.chain[4:])].reshape(2, 2, -1)
        trunk, shifts = shoulders.sum(axis=0) - hips.sum(axis=0), []
        for left, right in (hips, shoulders):
            shifts += [np.outer(left - right, left - right), np.outer(left + right, trunk)]
        return np.stack(shifts) / 2

    @property
    def asymmetry(self) -> np.ndarray:
        """Shape (B, B): takes each bone's value to its excess over its twin's."""
        twins = [(self.mirror[parent], self.mirror[child]) for parent, child in self.bones]
        rows = [self.bones.index(t) if t in self.bones else b for b, t in enumerate(twins)]
        return np.eye(len(rows)) - np.eye(len(rows))[rows]

    @property
    def spans(self) -> Bones:
        """The bones, and a person's flanks from hip to shoulder, as few detectors see a spine."""
        return (*self.bones, *zip(self.chain[4:6], self.chain[6:], strict=True))

    @property
    def is_limb(self) -> np.ndarray:
        """Shape (B,), bool: a person's arms and legs. Other bones' lengths are conventions."""
        parents, children = ends_of(self.bones)
        elbows = parents[np.isin(children, self.wrists)]
        return np.isin(children, [*self.chain[:4], *elbows, *self.wrists])

    def stature(self, poses: jax.Array, shares: jax.Array) -> jax.Array:
        """A person's standing height, as a mean with `shares` (n,) of poses (n, J, 3); or 1."""
        if not self.chain:
            return jnp.ones((), poses.dtype)
        ankles, knees, hips, shoulders = jnp.split(poses[:, np.array(self.chain)], 4, axis=1)
        legs = (norm(ankles - knees) + norm(knees - hips)).mean(axis=1)
        return dot(shares, legs + norm((shoulders - hips).mean(axis=1))) / _CHAIN_OVER_HEIGHT


def ends_of(bones: Bones) -> np.ndarray:
    """Shape (2, B): the bones' parents, and their children."""
    return np.array(bones, np.int32).reshape(-1, 2).T


def incidence(bones: Bones, num_joints: int) -> np.ndarray:
    """Shape (B, J): takes joints to bones."""
    parents, children = np.eye(num_joints)[ends_of(bones)]
    return children - parents


def mixed(matrix: np.ndarray | jax.Array, vectors: jax.Array) -> jax.Array:
    """`matrix @ vectors` (..., n, 3). An H100's compiler cannot tile that product's gradient."""
    spread = jnp.expand_dims(matrix, (*range(vectors.ndim - 2), -1))
    return jax.lax.platform_dependent(
        vectors,
        cuda=lambda vectors: jnp.sum(spread * vectors[..., None, :, :], axis=-2),
        default=lambda vectors: dot(matrix, vectors),
    )


def limbs_of(poses: jax.Array, bones: Bones) -> tuple[jax.Array, jax.Array]:
    """The vectors (..., B, 3) along the bones of poses (..., J, 3), and their lengths, never 0."""
    limbs = mixed(incidence(bones, poses.shape[-2]).astype(poses.dtype), poses)
    return limbs, jnp.sqrt(jnp.sum(limbs**2, axis=-1) + 1e-12)


def with_limb_lengths(
    poses: jax.Array, bones: Bones, lengths: jax.Array, share: jax.Array | float = 1.0
) -> jax.Array:
    """Poses (F, J, 3) with the same centroids and directions, and `lengths` (B,) or (F, B).

    Each bone goes its `share` (B,) of the way. The objective lets a bone stretch a little, which
    is the detector's error and not the figure's.
    """
    limbs, found = limbs_of(poses, bones)
    lengths, share = (jnp.broadcast_to(each, found.shape) for each in (lengths, share))
    to_joints = np.linalg.pinv(incidence(bones, poses.shape[1])).astype(poses.dtype)
    return poses + mixed(to_joints, (share * (lengths / found - 1))[..., None] * limbs)


class Body(NamedTuple):
    """A mixture of T components over poses less their centroid, of D = 3 J numbers."""

    anatomy: Anatomy
    radius: jax.Array  # (): the unit of all that follows, in the prior's unit
    mean: jax.Array  # (J, 3): of the whole mixture
    means: jax.Array  # (T, J, 3)
    precisions: jax.Array  # (T, D, D). They ignore translations
    # At an offset x from `mean`, a component's squared Mahalanobis distance is
    # `x @ precisions[t] @ x - 2 * linear[t] @ x + constant[t]`.
    linear: jax.Array  # (T, D)
    constant: jax.Array  # (T,)
    # (K, T): the precisions' negated entries above the diagonal. Each of their rows sums to 0, so
    # the quadratic form is the sum of these times the squared `_differences`. That halves the
    # multiplications for each component, at a fixed cost that is repaid if T > D. Otherwise None.
    quadratic: jax.Array | None
    log_peak: jax.Array  # (T,): of the density at the mean times the probability, less the largest
    log_probability: jax.Array  # (T,)
    temperature: jax.Array  # ()
    pooled: jax.Array  # (J, J): the components' mean covariance, along any one direction
    distances: jax.Array  # (J, J): the typical distance between two joints
    mobility: jax.Array  # (J, J): the precision of one coordinate of the joints, about the centroid
    rigidity: jax.Array  # (B,): 1 for a person's bone, or one that keeps its length; down to 0
    lengths: jax.Array  # (B,): the bones' typical lengths
    growth: jax.Array  # (B, 4): how their logs change with each of `Anatomy.placements`

    def retargeting(self, places: jax.Array, logs: jax.Array) -> jax.Array:
        """Shape (J, J): takes a stranger's joints to the same pose on the prior's skeleton.

        The stranger has `places` (4,) of the `placements`, and bones with `logs` (B,) of their
        lengths over the prior's. Those are undone in turn, and every bone keeps its direction.
        """
        anatomy, count, dtype = self.anatomy, len(self.mean), logs.dtype
        ends, shifts = incidence(anatomy.bones, count), anatomy.placements.astype(dtype)
        placed = np.eye(count, dtype=dtype) - jnp.sum(places[:, None, None] * shifts, axis=0)
        change = jnp.expm1(self.rigidity * (dot(self.growth, places) - logs))
        limbs = change[:, None] * dot(ends.astype(dtype), placed)
        return placed + dot(np.linalg.pinv(ends).astype(dtype), limbs)

    def sq_distances(self, offsets: jax.Array) -> jax.Array:
        """The squared Mahalanobis distances (F, T) of poses at offsets (F, D) from the mean."""
        if self.quadratic is None:
            total = jnp.sum(einsum("fd,ted->fte", offsets, self.precisions) * offsets[:, None], 2)
        else:
            differences = dot(offsets, _differences(offsets.shape[1]).astype(offsets.dtype))
            total = dot(differences**2, self.quadratic)
        return total - 2 * dot(offsets, self.linear.T) + self.constant[None]

    def size_of(
        self, points: jax.Array, weight: jax.Array, default: jax.Array | float
    ) -> jax.Array:
        """How many times the prior's size points (F, J, d) with weights (F, J) are.

        It is a geometric mean over pairs of joints, in which distant ones count most.
        """
        squared = sum((x[:, :, None] - x[:, None]) ** 2 for x in jnp.unstack(points, axis=2))
        pairs = jnp.where(squared > 0, weight[:, :, None] * weight[:, None], 0)
        pairs *= self.distances[None] ** 2
        ratios = jnp.log(jnp.where(squared > 0, squared, 1)) / 2 - jnp.log(self.distances)[None]
        mean = divide(jnp.sum(pairs * ratios), pairs.sum())
        return jnp.where(pairs.sum() > 0, jnp.exp(mean), default)


def _differences(size: int) -> jax.Array:
    """Shape (D, K): takes a vector to the differences between all K pairs of its entries."""
    first, second = np.array(np.triu_indices(size, 1), np.int32)[:, None]
    entry = jax.lax.broadcasted_iota(jnp.int32, (size, first.size), 0)  # too large for a constant
    return (entry == first).astype(jnp.int8) - (entry == second).astype(jnp.int8)


def as_body(mixture: Mixture, anatomy: Anatomy) -> Body:
    """The prior's mixture, with translations taken out."""
    whole, radius, count = mixture.merged(), mixture.radius, len(anatomy.mirror)
    joints, axes = (np.eye(size, dtype=radius.dtype) for size in (count, 3))
    centring = joints - 1 / count
    centre = np.kron(centring, axes)
    means = dot(jnp.concatenate([whole.mean, mixture.mean]), centre) / radius
    covariances = jnp.concatenate([whole.covariance, mixture.covariance]) / radius**2

    widened = covariances[1:] + _tuned.SPREAD**2 * np.kron(joints, axes)[None]
    precisions, log_volume = _centred_inverse(widened, centre)
    offsets = means[1:] - means[:1]
    linear = einsum("tde,te->td", precisions, offsets)
    log_peak = mixture.log_probability - log_volume

    poses, share = means.reshape(-1, count, 3), jax.nn.softmax(mixture.log_probability)
    traces = covariances[:, ::3, ::3] + covariances[:, 1::3, 1::3] + covariances[:, 2::3, 2::3]
    moving = traces[:1] / 3 + _tuned.LEAST_MOBILITY**2 * joints[None]
    pairs = np.triu_indices(len(centre), 1)
    lengths = limbs_of(poses[1:], anatomy.bones)[1]
    distances = _distances(share, poses[1:], _OWN_COVARIANCE * traces[1:])
    usual, ends = distances[*ends_of(anatomy.bones)], incidence(anatomy.bones, count)
    # The mean inner product of two differences of joints follows from the squared distances.
    shifts = (ends @ anatomy.placements).astype(radius.dtype)
    products = -jnp.sum(shifts * dot(ends.astype(radius.dtype), distances**2)[None], axis=2) / 2
    return Body(
        anatomy=anatomy,
        radius=radius,
        mean=poses[0],
        means=poses[1:],
        precisions=precisions,
        quadratic=-jnp.moveaxis(precisions, 0, 2)[pairs] if len(share) > len(centre) else None,
        linear=linear,
        constant=jnp.sum(linear * offsets, axis=1),
        log_peak=log_peak - log_peak.max(),
        log_probability=mixture.log_probability,
        temperature=mixture.temperature,
        pooled=einsum("t,tij->ij", share, traces[1:]) / 3,
        distances=distances,
        mobility=_centred_inverse(moving, centring)[0][0],
        rigidity=jnp.maximum(_rigidity(share, lengths), bool(anatomy.chain)),
        lengths=usual,
        growth=products.T / usual[:, None] ** 2,
    )


def _centred_inverse(covariances: jax.Array, centre: np.ndarray) -> tuple[jax.Array, jax.Array]:
    """The pseudo-inverses (T, m, m) of projected covariances, and half their log determinants."""
    dropped = np.eye(len(centre), dtype=centre.dtype) - centre
    lower, inverse = cholesky_and_inverse(dot(dot(centre, covariances), centre) + dropped[None])
    whitener = dot(inverse, centre)
    return dot(whitener.mT, whitener), jnp.log(jnp.diagonal(lower, axis1=1, axis2=2)).sum(axis=1)


def _distances(share: jax.Array, means: jax.Array, traces: jax.Array) -> jax.Array:
    """The joints' root mean square distances (J, J), for means (T, J, 3) and traces (T, J, J)."""
    gram = einsum("t,tij->ij", share, dot(means, means.mT) + traces)
    squared = jnp.diag(gram)[:, None] + jnp.diag(gram)[None] - 2 * gram
    return jnp.sqrt(jnp.maximum(squared, 1e-8))


def _rigidity(share: jax.Array, lengths: jax.Array) -> jax.Array:
    """How far each bone (B,) counts as rigid, from its lengths (T, B) in the components."""
    variance = dot(share, lengths**2) / dot(share, lengths) ** 2 - 1
    return jnp.clip((_tuned.LOOSE**2 - variance) / (_tuned.LOOSE**2 - _tuned.RIGID**2), 0, 1)
