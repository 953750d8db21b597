"""`project` against `spams.decompSimplex` over a grid of shapes, and the second stage's cost."""

import functools
import statistics
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np

import asx_jax as asx
from experiments import exactness
from experiments.report import interleaved, seconds, write_table
from experiments.speed import spams_peer
from experiments.speed.workloads import Workloads

MODES = ("eager", "inside jit", "on a mesh", "with the gradient")


def _loss(bases: jax.Array, points: jax.Array) -> jax.Array:
    code = asx.project(bases, points)
    return code.sq_distance.sum() + (code.weights**2).sum()


def _best_peer(bases: np.ndarray, points: np.ndarray) -> tuple[Callable[[], object], bool]:
    """SPAMS with whichever setting of `computeXtX` is faster here."""
    probes = {gram: spams_peer.project([bases], points[:16], gram) for gram in (True, False)}
    probe = {gram: seconds(run) for gram, run in probes.items()}
    if probe[True] > 0.1 and probe[True] > 10 * probe[False]:  # all the rows would take minutes
        return spams_peer.project([bases], points, False), False
    runs = {gram: spams_peer.project([bases], points, gram) for gram in (True, False)}
    best = min(runs, key=interleaved(runs, repeats=3, pause=0.03)[0].get)
    return runs[best], best


def _cell(name: str, bases: np.ndarray, points: np.ndarray) -> tuple:
    mesh = jax.make_mesh((jax.device_count(),), ("rows",), (jax.sharding.AxisType.Auto,))
    arrays = jax.device_put((bases, points))
    everywhere = jax.device_put(arrays, jax.NamedSharding(mesh, jax.P()))
    ours = (
        functools.partial(asx.project, *arrays),
        functools.partial(jax.jit(asx.project), *arrays),
        functools.partial(jax.jit(asx.project), *everywhere),
        functools.partial(jax.jit(jax.value_and_grad(_loss, (0, 1))), *arrays),
    )
    runs: dict[str, Callable[[], object]] = dict(zip(MODES, ours, strict=True))
    gram = ""
    if spams_peer.INSTALLED:
        runs["peer"], gram = _best_peer(bases, points)
    taken = interleaved(runs, repeats=15, pause=0.03)[0]
    code = jax.device_get(asx.project(*arrays))
    peer, support = taken.get("peer", np.nan), np.count_nonzero(code.weights) / len(points)
    gap = exactness.relative_gap(bases, points[:256], jax.tree.map(lambda x: x[:256], code)).max()
    micro = [time / len(points) * 1e6 for time in (taken["eager"], peer)]
    facts = f"{np.mean(code.status == asx.Status.OPTIMAL):.2%}", f"{gap:.0e}", gram
    sizes = *bases.shape, len(points), round(support)
    return name, *sizes, *facts, *micro, *(peer / taken[mode] for mode in MODES)


def _second_stage_costs() -> Iterator[tuple]:
    """One far basis, which no point uses, sends every row on to the second stage."""
    rng = np.random.default_rng(0)
    for p, d in ((8, 13), (100, 51), (30, 200)):
        bases, points = np.float32(rng.normal(size=(p, d))), np.float32(rng.normal(size=(1024, d)))
        bases[0], points[:, 0] = 0, -np.abs(points[:, 0]) - 2
        runs = {}
        for distance in (10, 1e6):
            bases[0, 0] = distance
            runs[distance] = functools.partial(jax.jit(asx.project), bases.copy(), points)
        support = np.count_nonzero(runs[1e6]().weights) / len(points)
        taken = interleaved(runs, pause=0)[0]
        yield p, d, round(support), *(time / len(points) * 1e6 for time in taken.values())


def _draw(rows: list[tuple], path: Path) -> None:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(8, 5.5), layout="constrained")
    labels = [f"{row[0]}\np {row[1]:,}, d {row[2]:,}, support {row[4]}" for row in rows]
    for column, (mode, marker) in enumerate(zip(MODES, "osD^", strict=True), -len(MODES)):
        axes.plot([row[column] for row in rows], labels, marker, label=mode, alpha=0.8)
    axes.axvline(1, color="black", linewidth=1)
    axes.set(xscale="log", xlabel="times the speed of SPAMS, which finds no gradient")
    axes.set_xticks(ticks := (0.1, 0.3, 1, 2, 4, 8), [f"{tick:g}" for tick in ticks])
    axes.tick_params(axis="y", labelsize=7)
    axes.minorticks_off()
    axes.invert_yaxis()
    axes.grid(alpha=0.3)
    axes.legend()
    figure.savefig(path, dpi=110)


def run(workloads: Workloads, out: Path) -> None:
    learned = [_cell(*problem) for problem in workloads.projections()]
    rows = learned + [_cell(*problem) for problem in workloads.other_shapes()]
    header = ["workload", "p", "d", "rows", "support", "optimal", "gap", "computeXtX"]
    header += ["us a point", "SPAMS", *MODES]
    means = [statistics.geometric_mean(row[i] for row in learned) for i in range(-len(MODES), 0)]
    mean = ("geometric mean of the first four", *[""] * (len(header) - len(MODES) - 1), *means)
    write_table(out / "projection.md", header, [*rows, mean])
    header = ["p", "d", "support", "us a point, first stage", "both stages"]
    write_table(out / "second_stage.md", header, _second_stage_costs())
    if spams_peer.INSTALLED:
        _draw(rows, out / "projection_grid.png")
