"""The pose prior: a simplicial model, and a Gaussian about each of its simplices."""

import dataclasses
import warnings
from typing import Any, Literal

import jax
import numpy as np

from asx_jax._runtime import ArrayLike, checks, to_device, to_host
from asx_jax.model import Model, encode, fit
from asx_jax.pose._batch import as_poses
from asx_jax.pose._names import find_hips, mirror_joints
from asx_jax.pose._skeleton import H36M, Skeleton

# A simplex has too few poses for a covariance of its own, so it borrows these shares of three
# others. They were chosen on validation trials and actions of CMU's motion capture.
_NEIGHBOURS_SHARE, _RESIDUAL_SHARE, _GLOBAL_SHARE = 0.3, 0.4, 0.04
_NEIGHBOURHOOD = 0.04  # of all the poses
_MOST_NEIGHBOURS_SEARCHED = 16384
_RIDGE = 1e-7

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
    1 in any unit, so an optimiser can tune them freely.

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

    It fits a model as `asx.fit` does, and gives each simplex the mean and covariance of the poses
    nearest to it. The data set the prior's shape, so like `asx.fit` this cannot run under `jit`.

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
    smoothing = float(checks.as_scalar(smoothing, "smoothing", float, allow_zero=True))
    temperature = float(checks.as_scalar(temperature, "temperature", float))
    if options.get("standardize"):
        raise ValueError("fit_prior cannot standardize: a pose's coordinates share one unit")
    checks.refuse_traced(
        "the poses set a prior's shape, so call fit_prior outside jit and vmap", key, poses
    )
    poses = as_poses(poses, "poses", skeleton)
    if poses.ndim != 3 or len(poses) < 2 or poses.shape[1] < 2:
        raise ValueError(f"poses must have shape (n, J, 3) with n, J >= 2, not {poses.shape}")
    data = poses.reshape(len(poses), -1)
    max_simplices = max_simplices if options.get("prune", True) else None
    model = fit(key, data, num_bases, sphere, max_simplices=max_simplices, **options)
    weight = checks.as_sample_weight(options.get("sample_weight"), len(data), np.float64)
    on_host = to_host((model, data, weight, encode(model, data)))
    known = on_host[1][on_host[2] > 0].reshape(-1, *poses.shape[1:])
    skeleton = skeleton or (H36M if _fits_h36m(known) else None)
    _warn_unless_facing_forward(known, skeleton)
    fields = (*_statistics(smoothing, *on_host), temperature)
    arrays = jax.tree.map(lambda x: np.asarray(x, data.dtype), fields)
    return to_device(Prior(model, *arrays).replace(skeleton=skeleton), model)


def _fits_h36m(poses: np.ndarray) -> bool:
    """Whether poses (n, J, 3) have 17 joints, and each bone of `H36M` is as long as its twin."""
    if poses.shape[1] != len(H36M.names):
        return False
    parents = [parent or 0 for parent in H36M.parents]
    lengths = np.median(np.linalg.norm(poses - poses[:, parents], axis=2), axis=0)
    return np.allclose(lengths, lengths[list(mirror_joints(H36M))], rtol=0.2, atol=0)


def _warn_unless_facing_forward(poses: np.ndarray, skeleton: Skeleton | None) -> None:
    """Poses (n, J, 3) that roam or turn would spend the prior on where they are."""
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
        warnings.warn(
            f"the poses {' and '.join(faults)}, as in world coordinates, so the prior will lift "
            "badly; pass them through face_forward first",
            stacklevel=3,
        )


def _statistics(
    smoothing: float, model: Any, data: np.ndarray, weight: np.ndarray, code: Any
) -> tuple[Any, ...]:
    """A prior's scale, reach, mean and factor, in float64 on the host."""
    complex, (num_simplices, k) = model.complex, model.complex.mask.shape
    scale = np.sqrt(np.average(code.length.astype(float) ** 2, weights=weight))
    points = (data.astype(float) - model.sphere.center) / scale
    coefficients = code.weights * (code.length / scale)[:, None]
    members = [np.flatnonzero((code.simplex == t) & (weight > 0)) for t in range(num_simplices)]
    residuals = points.copy()
    for rows, vertices in zip(members, complex.vertices, strict=True):
        residuals[rows] -= coefficients[rows] @ complex.bases[vertices]
    pooled = _RESIDUAL_SHARE * _moments(residuals, weight)[1]
    pooled += _GLOBAL_SHARE * _moments(points, weight)[1]
    searched = np.flatnonzero(weight)
    searched = searched[:: -(-len(searched) // _MOST_NEIGHBOURS_SEARCHED)]
    around = points[searched], weight[searched]

    means, factors = [], []
    for rows, vertices, mask in zip(members, complex.vertices, complex.mask, strict=True):
        if len(rows):
            own = np.hstack([coefficients[rows], residuals[rows]])
            mean, covariance = _moments(own, weight[rows])
        else:  # other simplices took all its poses
            mean = np.concatenate([mask / mask.sum(), np.zeros(points.shape[1])])
            covariance = np.zeros((len(mean), len(mean)))
        middle = mean[:k] @ complex.bases[vertices] + mean[k:]
        covariance[k:, k:] += smoothing * (pooled + _NEIGHBOURS_SHARE * _nearby(middle, *around))
        means.append(mean)
        factors.append(np.linalg.cholesky(covariance + _RIDGE * np.eye(len(mean))).T)
    return scale, code.length[weight > 0].max() / scale, np.stack(means), np.stack(factors)


def _nearby(middle: np.ndarray, points: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """The covariance (d, d) of those of the points (n, d) that are nearest to `middle` (d,)."""
    count = min(len(points), max(16, round(_NEIGHBOURHOOD * len(points))))
    rows = np.argpartition(((points - middle) ** 2).sum(axis=1), count - 1)[:count]
    return _moments(points[rows], weight[rows])[1]


def _moments(rows: np.ndarray, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weighted mean (d,) and covariance (d, d) of rows (n, d)."""
    share = weight / weight.sum()
    mean = share @ rows
    return mean, (rows - mean).T * share @ (rows - mean)


def check_prior(prior: Any) -> None:
    """Refuse anything but one well-formed prior."""
    if not isinstance(prior, Prior):
        raise ValueError(f"prior must be a Prior from fit_prior, not {type(prior).__name__}")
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
    for name, shape in shapes.items():
        value = getattr(prior, name)
        if np.shape(value) != shape:
            raise ValueError(f"prior.{name} must have shape {shape}, not {np.shape(value)}")
        if shape:
            checks.check_finite(value, f"prior.{name}")
        else:
            checks.as_scalar(value, f"prior.{name}", float)
