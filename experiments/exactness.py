"""Inputs that break solvers, and checks of a projection that trust nothing in the library.

Run as a script, it holds `project` in float32 against a float64 solver on many such problems.
"""

import argparse
import collections
import itertools
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
from scipy.optimize import nnls

import asx_jax as asx
from experiments.report import write_table

SHAPES = ((8, 13), (6, 5), (24, 6), (8, 13), (30, 40), (6, 5), (24, 6), (8, 13))
"""The (p, d) that the script draws in turn."""
FAR = ("one basis at 1e3 to 1e7", "spectra and a row of -9999")
"""The sets whose first basis is an outlier, which exact mixtures leave unused."""


def true_weights(bases: np.ndarray, point: np.ndarray) -> np.ndarray:
    """The weights (p,) of a projection, from SciPy's NNLS in float64.

    Minimising |sum u_i (b_i - y)|^2 + c^2 (sum u - 1)^2 over u >= 0 gives them, up to scale, for
    any c. With the distance to the nearest basis as c, no scale of the problem is lost.
    """
    offsets = np.asarray(bases, np.float64) - np.asarray(point, np.float64)
    lengths = np.linalg.norm(offsets, axis=1)
    if not lengths.all():
        return np.eye(len(offsets))[lengths.argmin()]
    system = np.vstack([np.full(len(offsets), lengths.min()), offsets.T]) / lengths
    weights = nnls(system, np.eye(1, len(system))[0], maxiter=10_000)[0] / lengths
    return weights / weights.sum()


def dense_weights(code: asx.Code, num_bases: int) -> np.ndarray:
    """The weights (..., p) of each basis, in float64."""
    indices, weights = np.asarray(code.indices), np.asarray(code.weights, np.float64)
    return ((indices[..., None] == np.arange(num_bases)) * weights[..., None]).sum(axis=-2)


def errors(bases: np.ndarray, points: np.ndarray, code: asx.Code) -> tuple[np.ndarray, np.ndarray]:
    """The largest error (n,) of a weight, and the error (n,) of each projected point.

    The second is a fraction of the point's distance to the farthest basis that either the code or
    the truth uses.
    """
    bases, points = np.asarray(bases, np.float64), np.asarray(points, np.float64)
    found, true = (
        dense_weights(code, len(bases)),
        np.array([true_weights(bases, y) for y in points]),
    )
    offsets = bases - points[:, None]
    moved = np.linalg.norm(np.einsum("np,npd->nd", found - true, offsets), axis=1)
    shifts = np.maximum(found, true) * np.linalg.norm(offsets, axis=2)
    used = (found > 0) | (shifts > 1e-3 * moved[:, None])
    reach = np.where(used, np.linalg.norm(offsets, axis=2), 0).max(axis=1)
    return np.abs(found - true).max(axis=1), moved / np.where(reach > 0, reach, 1)


def relative_gap(bases: np.ndarray, points: np.ndarray, code: asx.Code) -> np.ndarray:
    """Each point's duality gap (n,) in float64, over its largest squared distance to a basis."""
    bases, points = np.asarray(bases, np.float64), np.asarray(points, np.float64)
    center = bases.mean(axis=0)
    weights = dense_weights(code, len(bases))
    bases, points = bases - center, points - center
    nearest = weights @ bases + (weights.sum(axis=1, keepdims=True) - 1) * center
    residual = points - nearest
    gap = 2 * ((residual @ bases.T).max(axis=1) - np.sum(residual * nearest, axis=1))
    to_bases = np.sum(points**2, 1)[:, None] - 2 * points @ bases.T + np.sum(bases**2, 1)
    return gap / np.maximum(to_bases.max(axis=1), np.finfo(np.float64).tiny)


def hard_bases(rng: np.random.Generator, p: int, d: int) -> dict[str, np.ndarray]:
    """Sets of bases (p, d), by name."""
    general = rng.normal(size=(p, d))
    repeated = general[rng.integers(max(1, p // 3), size=p)]

    def of_rank(rank: int) -> np.ndarray:
        return rng.normal(size=(p, rank)) @ rng.normal(size=(rank, d)) + rng.normal(size=d)

    return {
        "general": general,
        "on the sphere": general / np.linalg.norm(general, axis=1, keepdims=True),
        "duplicate": repeated,
        "duplicate to 1e-3": repeated + 1e-3 * general,
        "duplicate to 1e-6": repeated + 1e-6 * general,
        "all equal": general[np.zeros(p, int)],
        "collinear": of_rank(1),
        "coplanar": of_rank(2),
        "coplanar to 1e-3": of_rank(2) + 1e-3 * general,
        "lattice": rng.integers(-1, 2, size=(p, d)).astype(float),
        "thin": general * np.logspace(0, -6, d),
        "one far away": general * np.where(np.arange(p) == 0, 1e3, 1)[:, None],
    }


def independent_bases(rng: np.random.Generator, p: int, d: int) -> dict[str, np.ndarray]:
    """Sets of bases (p, d), by name, that are affinely independent if p is at most d + 1."""
    general, bands = rng.normal(size=(p, d)), np.linspace(0, 1, d)
    first = (np.arange(p) == 0)[:, None]
    spectra = np.exp(-(((bands - np.linspace(0, 1, p)[:, None]) * p / 1.5) ** 2))
    similar = np.exp(-(((bands - rng.uniform(0.4, 0.6, (p, 1))) / 0.3) ** 2))
    rotation = np.linalg.qr(rng.normal(size=(d, d)))[0]
    return {
        "columns from 1e-4 to 1e4": general * 10 ** rng.uniform(-4, 4, d),
        "columns with offsets": (general + 10 * rng.normal(size=d)) * 10 ** rng.uniform(-4, 4, d),
        "bases from 1e-2 to 1e2": general * 10 ** rng.uniform(-2, 2, (p, 1)),
        "one basis at 1e3 to 1e7": general * np.where(first, 10 ** rng.uniform(3, 7), 1),
        "spectra and a row of -9999": np.where(first, -9999, spectra),
        "spectra that differ by 1%": similar[0] * (1 + 0.01 * general),
        "nearly dependent": (general * np.logspace(0, -rng.uniform(1, 5), d)) @ rotation,
        "smooth and very similar spectra": similar,
    }


def mixtures(rng: np.random.Generator, bases: np.ndarray, n: int) -> np.ndarray:
    """Points (n, d) of a hull: half mix all of the bases, and half a few of them."""
    weights = rng.dirichlet(np.ones(len(bases)), n)
    weights[n // 2 :] *= rng.random(weights[n // 2 :].shape) < 0.4
    weights[weights.sum(axis=1) == 0, -1] = 1
    return weights / weights.sum(axis=1, keepdims=True) @ bases


def hard_points(rng: np.random.Generator, bases: np.ndarray, n: int) -> np.ndarray:
    """Points (n, d): at zero, on vertices, edges and faces, inside, beside and far from a hull."""
    (p, d), m = bases.shape, -(-n // 8)

    def on_faces(size: int) -> np.ndarray:
        corners = bases[rng.integers(p, size=(m, size))]
        return np.einsum("mk,mkd->md", rng.dirichlet(np.ones(size), m), corners)

    parts = [np.zeros((1, d)), *map(on_faces, (1, 2, 3, p))]
    parts += [on_faces(3) + spread * rng.normal(size=(m, d)) for spread in (1e-3, 1, 30, 1e6)]
    return np.concatenate(parts)[:n]


def hard_inputs(
    seed: int, p: int, d: int, n: int = 64
) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Named bases (p, d) and points (n, d): each set as it is, scaled both ways, and shifted."""
    rng = np.random.default_rng(seed)
    for name, bases in hard_bases(rng, p, d).items():
        points = hard_points(rng, bases, n)
        for scale, shift in ((1, 0), (1e-6, 0), (1e6, 0), (1, 1e3)):
            yield f"{name}, x {scale:g} + {shift:g}", scale * bases + shift, scale * points + shift


def _depend_within_rounding(bases: np.ndarray) -> bool:
    """Whether some affine combination of float32 bases vanishes, to within their own rounding."""
    bases = np.float64(bases)
    edges = (bases[1:] - bases[0]) / np.abs(bases).max(axis=0)
    weakest = np.linalg.svd(edges, full_matrices=False)[0][:, -1]
    mix = np.r_[-weakest.sum(), weakest]
    left = mix @ bases / (np.abs(mix) @ np.abs(bases))
    return bool(np.sqrt(np.mean(left**2)) < np.finfo(np.float32).eps)


def _problems(seed: int) -> Iterator[tuple[str, str, bool, np.ndarray, np.ndarray]]:
    """Endless float32 problems of 64 points: their kind, and whether to compare their weights."""
    rng = np.random.default_rng(seed)
    for p, d in itertools.cycle(SHAPES):
        for name, bases in independent_bases(rng, p, d).items():
            bases = np.float32(bases)
            if p <= d + 1:
                used = bases[1:] if name in FAR else bases
                name += ", dependent to within rounding" * _depend_within_rounding(bases)
                yield name, "exact mixtures", True, bases, np.float32(mixtures(rng, used, 64))
            yield name, "anywhere", p <= d + 1, bases, np.float32(hard_points(rng, bases, 64))
        for bases in hard_bases(rng, p, d).values():
            scale, shift = ((1, 0), (1e-6, 0), (1e6, 0), (1, 1e3))[rng.integers(4)]
            arrays = (np.float32(scale * x + shift) for x in (bases, hard_points(rng, bases, 64)))
            yield "duplicate, flat, thin, lattice", "anywhere", False, *arrays


def main() -> None:
    parser = argparse.ArgumentParser("python -m experiments.exactness", description=__doc__)
    parser.add_argument("--problems", type=int, default=1_000_000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--schedule", choices=("sequential", "batched"), default="auto")
    parser.add_argument("--out", type=Path, default=Path("results"))
    arguments = parser.parse_args()
    found = collections.defaultdict(list)
    problems = itertools.islice(_problems(arguments.seed), -(-arguments.problems // 64))
    for name, where, unique, bases, points in problems:
        code = jax.device_get(asx.project(bases, points, schedule=arguments.schedule))
        weight_error, point_error = errors(bases, points, code)
        found[where, name].append((code.status, weight_error * unique, point_error))
    rows = []
    for (where, name), parts in sorted(found.items(), key=lambda item: item[0][0], reverse=True):
        status, weight_error, point_error = map(np.concatenate, zip(*parts, strict=True))
        optimal, stalled = status == asx.Status.OPTIMAL, status == asx.Status.STALLED
        worst = [f"{error[optimal].max(initial=0):.0e}" for error in (weight_error, point_error)]
        wrong = optimal & ((weight_error > 1e-3) | (point_error > 1e-3))
        shares = f"{optimal.mean():.2%}", np.sum(~optimal & ~stalled)
        rows.append((name, where, len(status), *shares, *worst, wrong.sum()))
    header = ["bases", "points", "problems", "optimal", "neither that nor stalled"]
    write_table(arguments.out / "exactness.md", [*header, "weight", "point", "over 1e-3"], rows)


if __name__ == "__main__":
    main()
