"""The pose prior: a simplicial model, and a Gaussian about each of its simplices."""

import dataclasses
import functools
from pathlib import Path
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from asx_jax._archive import read_archive
from asx_jax._linalg import divide, dot, einsum, norm, relative
from asx_jax._runtime import ArrayLike, Weighted, call, checks, decide
from asx_jax.complex import SimplexComplex
from asx_jax.density import GLOBAL_SHARE, Training, rounding, shuffled
from asx_jax.model import Encoding, Model, encode, fit
from asx_jax.pose._batch import as_poses
from asx_jax.pose._skeleton import H36M, Skeleton, find_hips, mirror_joints
from asx_jax.projection import to_dense
from asx_jax.sphere import SphereMap

# The shares that a simplex borrows were chosen on validation trials and actions of CMU's data.
_RESIDUAL_SHARE = 0.4
_MOST_OWN = 1024  # poses that a simplex's own covariance is estimated from
_RIDGE = 1e-7

_MOST_ASYMMETRY = 0.2  # between the lengths of a left and a right bone
_MOST_DRIFT = 0.25  # of the stillest joint of centred poses, in units of the figure's radius
_LEAST_AGREEMENT = 0.8  # the length of the mean of the hips' directions, for poses facing one way


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Prior:
    """What poses are likely: T simplices of up to k vertices, for poses of J joints.

    A pose of simplex t, flattened to 3 J numbers, is

        model.sphere.center + scale * (coefficients @ bases[vertices[t]] + residual)

    Its k coefficients and its residual, side by side, are `mean[t] + z @ factor[t]` for a
    standard z. Any values of the bases, `mean` and `factor` are valid, and all three are of order
    1 in any unit, so an optimiser can tune them freely. So are any of `model.complex.probability`:
    a simplex's probability is the size of its entry, over the sum of the sizes.

    Attributes:
        model: The model of the flattened poses. Its bases are `model.complex.bases`.
        scale: Shape (): the poses' root mean square distance from the sphere's centre.
        reach: Shape (): their largest distance from it, in units of `scale`.
        mean: Shape (T, k + 3 J).
        factor: Shape (T, k + 3 J, k + 3 J).
        temperature: Shape (): divides each simplex's log evidence. Higher averages over more.
        skeleton: The names and the bones of the J joints, if they are known. It is static.
    """

    model: Model
    scale: jax.Array
    reach: jax.Array
    mean: jax.Array
    factor: jax.Array
    temperature: jax.Array
    skeleton: Skeleton | None = dataclasses.field(default=None, metadata={"static": True})

    @property
    def num_joints(self) -> int:
        """J."""
        return self.model.sphere.center.shape[-1] // 3

    @property
    def bases(self) -> jax.Array:
        """Shape (p, 3 J): short for `model.complex.bases`."""
        return self.model.complex.bases

    def replace(self, *, bases: jax.Array | None = None, **fields: Any) -> "Prior":
        """A copy with other `bases` (p, 3 J) or other fields, as a training step needs."""
        prior = dataclasses.replace(self, **fields)
        if bases is None:
            return prior
        complex = dataclasses.replace(prior.model.complex, bases=bases)
        return dataclasses.replace(prior, model=dataclasses.replace(prior.model, complex=complex))


def fit_prior(
    key: jax.Array,
    poses: ArrayLike,
    num_bases: int,
    sphere: Literal["center", "normalize"] = "center",
    *,
    smoothing: float = 1.0,
    temperature: float = 2.5,
    max_simplices: int | None = 256,
    skeleton: Skeleton | None = None,
    **options: Any,
) -> Prior:
    """Learn a prior for `lift` from 3D poses.

    It fits a model as `asx.fit` does, and gives each simplex the mean of the poses nearest to it,
    and the covariance of up to 1,024 of them. It runs under `jit` and `vmap` as `asx.fit` does.
    There nothing warns, and the prior has a skeleton only if one is given.

    Args:
        key: A random key.
        poses: Shape (n, J, 3), in any unit, centred and facing one way, as from `face_forward`.
        num_bases: How many bases to learn.
        sphere: "center" or "normalize", as for `asx.fit`.
        smoothing: Scales what each simplex adds to its own covariance: 0.3 of that of the poses
            around it, 0.4 of that of all the residuals, and 0.04 of that of all the poses. Raise
            it if the poses to lift are unlike these.
        temperature: See `Prior`.
        max_simplices: The most simplices that pruning keeps. The time of `lift` grows with them.
        skeleton: The J joints, by which a detector's are matched. By default `H36M`, if there are
            17 and its left and right bones come out alike.
        options: Further keywords of `asx.fit`, such as `radius` or `sample_weight`.

    Warns:
        UserWarning: If the poses move about or face different ways, as in world coordinates.

    Example:
        >>> from asx_jax.datasets import articulated_figure
        >>> poses = articulated_figure(jax.random.key(0), 1000)[:900]
        >>> quickly = {"max_simplices": 10, "max_steps": 64, "tolerance": 0}
        >>> prior = fit_prior(jax.random.key(0), poses, 12, **quickly)
        >>> prior.bases.shape, prior.skeleton == H36M
        ((12, 51), True)

    References:
        Wang, Flynn, Wang and Yuille, "Representing Data by a Mixture of Activated Simplices".
    """
    checks.check_choice(sphere, "sphere", ("center", "normalize"))
    if options.get("standardize"):
        raise ValueError("fit_prior cannot standardize: a pose's coordinates share one unit")
    poses = as_poses(poses, "poses", skeleton)
    if poses.ndim != 3 or len(poses) < 2 or poses.shape[1] < 2:
        raise ValueError(f"poses must have shape (n, J, 3) with n, J >= 2, not {poses.shape}")
    smoothing = checks.as_scalar(smoothing, "smoothing", poses.dtype, allow_zero=True)
    temperature = checks.as_scalar(temperature, "temperature", poses.dtype)
    weight = checks.as_sample_weight(options.get("sample_weight"), len(poses), poses.dtype)
    skeleton = skeleton or decide(_usual_skeleton, poses, weight, otherwise=None)
    checks.require(functools.partial(_warn_unless_facing_forward, skeleton), poses, weight)
    data = poses.reshape(len(poses), -1)
    max_simplices = max_simplices if options.get("prune", True) else None
    model = fit(key, data, num_bases, sphere, max_simplices=max_simplices, **options)
    rows = Weighted((data, weight, encode(model, data)), divided=False)
    fields = call(_estimate, key, model, smoothing, temperature, rows)
    return Prior(model, *fields).replace(skeleton=skeleton)


def _usual_skeleton(poses: np.ndarray, weight: np.ndarray) -> Skeleton | None:
    """`H36M`, if poses (n, J, 3) have 17 joints, and each of its bones is as long as its twin."""
    if poses.shape[1] != len(H36M.names):
        return None
    parents = [parent or 0 for parent in H36M.parents]
    lengths = np.median(np.linalg.norm(poses - poses[:, parents], axis=2)[weight > 0], axis=0)
    twins = lengths[list(mirror_joints(H36M))]
    return H36M if np.allclose(lengths, twins, rtol=_MOST_ASYMMETRY, atol=0) else None


def _warn_unless_facing_forward(skeleton: Skeleton | None, poses: Any, weight: Any) -> None:
    """Poses (n, J, 3) that roam or turn would spend the prior on where they are."""
    poses = poses[weight > 0]
    middle = poses.mean(axis=1, keepdims=True, dtype=float)
    radius = np.sqrt(np.mean(np.sum((poses - middle) ** 2, axis=2)))
    drift = np.sqrt(np.hstack([poses, middle]).var(axis=0).sum(axis=1).min())
    faults = ["move about"] if drift > _MOST_DRIFT * radius else []
    if skeleton and (hips := find_hips(skeleton)):
        across = poses[:, hips[0]] - poses[:, hips[1]]
        width = np.linalg.norm(across, axis=1).mean()
        if np.linalg.norm(across.mean(axis=0)) < _LEAST_AGREEMENT * width:
            faults.append("face different ways")
    if faults:
        checks.warn(
            f"the poses {' and '.join(faults)}, as in world coordinates, so the prior will lift "
            "badly; pass them through face_forward first"
        )


def _estimate(
    key: jax.Array,
    model: Model,
    smoothing: jax.Array,
    temperature: jax.Array,
    rows: tuple[jax.Array, jax.Array, Encoding],
) -> tuple[jax.Array, ...]:
    """A prior's scale, reach, mean, factor and temperature."""
    (data, weight, code), complex = rows, model.complex
    weight = jnp.where(jnp.isfinite(data).all(axis=1), relative(weight, weight.max()), 0)
    length = jnp.where(weight > 0, code.length, 0)
    scale = norm(length * jnp.sqrt(weight / weight.sum()))
    points = jnp.where(weight[:, None] > 0, data - model.sphere.center[None], 0) / scale
    coefficients = jnp.where(weight[:, None] > 0, code.weights, 0) * (length / scale)[:, None]
    dense = to_dense(complex.vertices[code.simplex], coefficients, len(complex.bases))
    residuals, (count, k) = points - dot(dense, complex.bases), complex.mask.shape
    order = shuffled(jax.random.fold_in(key, 1), weight)
    training = Training(*(x[order] for x in (points, residuals, code.simplex, weight)))

    # A neighbour has no coefficients on the simplex, so all of it counts as residual.
    own = jnp.hstack([coefficients[order], training.residual])
    around = jnp.pad(jnp.sqrt(smoothing) * training.rows, ((0, 0), (k, 0)))
    mass, mean = training.means(own, count)
    mask = jnp.pad(complex.mask, ((0, 0), (0, points.shape[1]))).astype(mean.dtype)
    # Other simplices may take all the poses of one, which then keeps its centroid.
    mean = jnp.where(mass[:, None] > 0, mean, divide(mask, mask.sum(axis=1, keepdims=True)))
    middle = einsum("tk,tkd->td", mean[:, :k], complex.bases[complex.vertices]) + mean[:, k:]
    residual, overall = training.pooled()
    pooled = jnp.pad(smoothing * (_RESIDUAL_SHARE * residual + GLOBAL_SHARE * overall), (k, 0))
    pooled_root = lax.linalg.cholesky(pooled + jnp.diag(_RIDGE + rounding(pooled))).T

    def factor_of(t: jax.Array) -> jax.Array:
        # Rounding can defeat Cholesky's factorisation for very few poses, but not QR of the roots.
        local_root = training.local_root(t, middle[t], own, around, _MOST_OWN)
        upper = jnp.linalg.qr(jnp.vstack([local_root, pooled_root]), mode="r")
        return jnp.sign(jnp.diagonal(upper))[:, None] * upper

    factor = lax.map(factor_of, jnp.arange(count, dtype=code.simplex.dtype))
    return scale, length.max() / scale, mean, factor, temperature


def check_prior(prior: Any) -> None:
    """Refuse anything but one well-formed prior."""
    checks.check_type(prior, "prior", Prior, "fit_prior")
    if np.ndim(prior.scale) != 0:
        raise ValueError("prior must be one prior; map over a stack of them with vmap")
    (num_simplices, k), width = prior.model.complex.mask.shape, 3 * prior.num_joints
    if prior.model.sphere.column_scale is not None:
        raise ValueError(
            "prior.model must not be standardised: a pose's coordinates share one unit"
        )
    if prior.skeleton is not None:
        checks.check_type(prior.skeleton, "prior.skeleton", Skeleton, "a motion's .skeleton")
        if len(prior.skeleton.names) != prior.num_joints:
            raise ValueError(f"prior.skeleton must name the prior's {prior.num_joints} joints")
    shapes = {
        "bases": (len(prior.bases), width),
        "mean": (num_simplices, k + width),
        "factor": (num_simplices, k + width, k + width),
        "scale": (),
        "reach": (),
        "temperature": (),
    }
    checks.check_fields(prior, "prior", shapes)


def default_prior() -> Prior:
    """A prior over everyday and athletic human poses, on the 17 joints of `H36M`, in millimetres.

    Its poses have the pelvis at the origin and y up, and face +z. It was trained on 60,000 poses,
    half of them mirrored, from 2,101 trials of adults who walk, dance, play sports, tumble, sit
    and lie down. The data is from mocap.cs.cmu.edu, which was created with funding from
    NSF EIA-0196217. So do not score it on CMU's poses. The joints' positions were those in
    hyuneu-n/action2pose, which lacks the spine and the neck; these were regressed on the trunk.
    All the poses were put on one skeleton, with forearms as long as a detector's.

    Example:
        >>> prior = default_prior()
        >>> prior.num_joints, prior.skeleton.names[:2]
        (17, ('pelvis', 'right_hip'))
    """
    with jax.ensure_compile_time_eval():
        return jax.device_put(_read_default())


@functools.cache
def _read_default() -> Prior:
    """An ordinary saved prior, put together here since `io` is built on this package.

    `experiments/lift_default_prior.py` trains such a prior.
    """
    _, arrays = read_archive(Path(__file__).with_name("default_prior.asx"))
    fields: dict[str, dict[str, Any]] = {}
    for path, array in arrays.items():
        owner, _, name = path.rpartition("/")
        fields.setdefault(owner, {})[name] = array
    sphere = SphereMap(**fields["model/sphere"], kind="center")
    model = Model(sphere, SimplexComplex(**fields["model/complex"]), **fields["model"])
    return Prior(model, **fields[""], skeleton=H36M)
