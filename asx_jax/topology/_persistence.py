"""Betti numbers that last, from a filtration on the learned bases."""

import collections
import dataclasses

import numpy as np

from asx_jax._runtime import ArrayLike, checks, to_host
from asx_jax.model import Model, check_model
from asx_jax.sphere import to_sphere
from asx_jax.topology._homology import pair_up
from asx_jax.topology._witness import Chain, witness_filtration


@dataclasses.dataclass(frozen=True)
class Persistence:
    """The pieces, loops and cavities of a filtration, and how long each lasts.

    Attributes:
        intervals: For each dimension from 0, shape (m, 2): the relaxations at which a feature is
            born and dies, the longest-lived first. One that outlasts the filtration dies at
            infinity.
        max_relaxation: Where the filtration ends.

    Example:
        >>> found = Persistence((np.array([[0, np.inf], [0, 0.25]]),), max_relaxation=1.0)
        >>> found.betti_numbers, found.stability
        ((1,), 0.75)
    """

    intervals: tuple[np.ndarray, ...]
    max_relaxation: float

    @property
    def betti_numbers(self) -> tuple[int, ...]:
        """The Betti numbers that hold together over more of the filtration than any others."""
        return self._commonest()[0]

    @property
    def stability(self) -> float:
        """The fraction of the filtration over which `betti_numbers` hold."""
        return self._commonest()[1] / self.max_relaxation

    def _commonest(self) -> tuple[tuple[int, ...], float]:
        events = np.concatenate([[0, self.max_relaxation], *map(np.ravel, self.intervals)])
        events = np.unique(np.minimum(events, self.max_relaxation))

        def passed(ends: np.ndarray) -> np.ndarray:
            return np.searchsorted(np.sort(ends), events[:-1], side="right")

        alive = np.stack([passed(x[:, 0]) - passed(x[:, 1]) for x in self.intervals], axis=1)
        lasts: dict[tuple[int, ...], float] = collections.defaultdict(float)
        for betti, length in zip(alive.tolist(), np.diff(events).tolist(), strict=True):
            lasts[tuple(betti)] += length
        return max(lasts.items(), key=lambda item: item[1])


def persistence(
    model: Model, data: ArrayLike, *, max_dimension: int = 2, max_relaxation: float = 1.4
) -> Persistence:
    """The data's Betti numbers, with no radius to pick and in spite of noise.

    This is the persistent homology, mod 2, of the strong witness filtration whose landmarks are
    the model's bases, moved out to the sphere, and whose witnesses are the data on the sphere. A
    simplex enters at relaxation r if, for some row, the squared distance to each of its vertices
    exceeds that to the nearest basis by at most r. The model's own simplices play no part, so
    neither does pruning. One row is enough to witness a simplex: remove outliers first.

    It runs on the host, outside `jit`.

    Args:
        model: From `fit` with `sphere="stereographic"`. The other maps keep only directions, and
            give the topology of those.
        data: Shape (..., d). A DataFrame's columns are matched by name.
        max_dimension: The last Betti number to give.
        max_relaxation: Where the filtration ends. The unit of relaxation is the mean squared
            distance from a basis to the nearest other.

    Example:
        >>> import asx_jax as asx
        >>> angle = np.arange(60) * np.pi / 30
        >>> circle = np.stack([np.cos(angle), np.sin(angle)], axis=1)
        >>> sphere = asx.fit_sphere(circle, "normalize")
        >>> landmarks = asx.SimplexComplex.from_simplices(circle[::5], [(0,)])
        >>> model = asx.Model(sphere, landmarks, np.zeros(1), np.zeros(1))  # or from asx.fit
        >>> persistence(model, circle).betti_numbers
        (1, 1, 0)

    References:
        The witness complex is de Silva and Carlsson's, "Topological estimation using witness
        complexes" (2004). The relaxation is that of GUDHI's `StrongWitnessComplex`.
    """
    check_model(model)
    checks.refuse_traced("the data set the answer's size, so call this outside jit", model, data)
    max_dimension = checks.as_count(max_dimension, "max_dimension", 0)
    max_relaxation = float(checks.as_scalar(max_relaxation, "max_relaxation", float))
    points, _ = to_sphere(model.sphere, checks.by_name(data, model.feature_names))
    witnesses = _directions(to_host(points))
    if not len(witnesses):
        raise ValueError("data has no rows, or only rows at the centre of the sphere map")
    bases = checks.as_matrix(to_host(model.complex.bases), "model.complex.bases")
    landmarks = np.unique(_directions(bases), axis=0)
    if len(landmarks) < 2:
        raise ValueError("model needs at least two distinct bases")
    chains = witness_filtration(landmarks, witnesses, max_relaxation, max_dimension + 1)
    pairs = pair_up([[*map(tuple, chain.vertices.tolist())] for chain in chains])
    intervals = (
        _intervals(chains[k], chains[k + 1], pairs[k], pairs[k - 1] if k else {})
        for k in range(max_dimension + 1)
    )
    return Persistence(tuple(intervals), max_relaxation)


def _directions(points: np.ndarray) -> np.ndarray:
    """Those of `points` (..., d) that have a direction, as unit rows in float64."""
    rows = points.reshape(-1, points.shape[-1]).astype(float)
    length = np.linalg.norm(rows, axis=1)
    return rows[length > 0] / length[length > 0, None]


def _intervals(
    chain: Chain, above: Chain, filled: dict[int, int], fills: dict[int, int]
) -> np.ndarray:
    """The lives (m, 2) of the holes that `chain` opens. Those that fill a hole below open none."""
    death = np.full(len(chain.relaxation), np.inf)
    death[list(filled)] = above.relaxation[list(filled.values())]
    lives = np.delete(np.column_stack([chain.relaxation, death]), list(fills.values()), axis=0)
    lives = lives[lives[:, 0] < lives[:, 1]]
    return lives[np.argsort(lives[:, 0] - lives[:, 1], kind="stable")]
