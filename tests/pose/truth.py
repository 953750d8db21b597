"""Lifting one pose slowly, in float64, from the documented meaning of a prior's fields."""

import jax
import numpy as np
from scipy.special import logsumexp, softmax
from scipy.stats import multivariate_t

from tests.truth import hull_weights, simplices_of


def in_float64(tree):
    return jax.tree.map(lambda x: np.asarray(x, np.float64 if x.dtype.kind == "f" else None), tree)


def components(prior):
    """Each simplex's mean and covariance over flat poses."""
    prior = in_float64(prior)
    complex, center = prior.model.complex, prior.model.sphere.center
    for t, vertices in enumerate(complex.vertices):
        corners = complex.bases[vertices] * complex.mask[t, :, None]
        to_pose = prior.scale * np.vstack([corners, np.eye(len(center))])
        root = prior.factor[t] @ to_pose
        yield center + prior.mean[t] @ to_pose, root.T @ root


def radius(prior):
    prior = in_float64(prior)
    joints = prior.model.sphere.center.reshape(-1, 3)
    return np.sqrt((np.sum((joints - joints.mean(axis=0)) ** 2) + prior.scale**2) / len(joints))


def posterior(prior, points, camera, confidence, noise):
    """The mean, joint covariances, objective and best simplex. Differences remove translation."""
    prior, points, camera = in_float64((prior, points, camera))
    size = radius(prior) * np.linalg.norm(camera) / np.sqrt(2)
    seen = ~np.isnan(points).any(axis=1) & (confidence > 0)
    variance = (0.02 * size if noise is None else noise) ** 2 / confidence[seen]
    differences = np.diff(np.eye(seen.sum()), axis=0)
    matrix = np.kron(differences @ np.eye(len(seen))[seen], camera)
    blur = np.kron(differences * (variance + (0.002 * size) ** 2) @ differences.T, np.eye(2))
    image = (differences @ points[seen]).ravel()

    evidence, means, covariances = [], [], []
    for mean, covariance in components(prior):
        shape, miss = matrix @ covariance @ matrix.T + blur, image - matrix @ mean
        gain = np.linalg.solve(shape, matrix @ covariance).T
        inflation = (4 + miss @ np.linalg.solve(shape, miss)) / (2 + len(image))
        evidence.append(multivariate_t(matrix @ mean, shape, df=4).logpdf(image))
        means.append(mean + gain @ miss)
        covariances.append(inflation * (covariance - gain @ matrix @ covariance))
    with np.errstate(divide="ignore"):
        softened = (evidence + np.log(prior.model.complex.probability)) / prior.temperature
    share = softmax(softened)
    total = np.average(covariances, 0, share) + np.cov(np.transpose(means), aweights=share, ddof=0)
    blocks = np.einsum("jajb->jab", total.reshape(len(seen), 3, len(seen), 3))
    objective = -prior.temperature * logsumexp(softened)
    return (share @ means).reshape(-1, 3), blocks, objective, softened.argmax()


def best_on_any_simplex(prior, points, camera, confidence):
    """The least objective of the paper's equation, and its pose, by trying every simplex."""
    prior, points, camera = in_float64((prior, points, camera))
    weight = np.where(np.isnan(points).any(axis=1), 0, np.nan_to_num(confidence))

    def weighted(image):
        image = image - np.average(image, axis=0, weights=weight)
        return (np.sqrt(weight)[:, None] * image).ravel()

    target, found = weighted(np.nan_to_num(points)), []
    for simplex in simplices_of(prior.model.complex):
        rays = prior.scale * prior.reach * prior.bases[list(simplex)]
        corners = prior.model.sphere.center + np.vstack([0 * rays[0], rays])
        images = np.array([weighted(corner.reshape(-1, 3) @ camera.T) for corner in corners])
        weights = hull_weights(images / 100, target / 100)
        found.append((np.sum((weights @ images - target) ** 2), (weights @ corners).reshape(-1, 3)))
    return min(found, key=lambda pair: pair[0])


def mean_error(estimate, truth):
    return np.linalg.norm(np.asarray(estimate) - truth, axis=-1).mean()
