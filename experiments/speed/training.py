"""`fit_bases` against `spams.trainDL`."""

from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np

import asx_jax as asx
from experiments.report import interleaved, write_table
from experiments.speed import spams_peer
from experiments.speed.workloads import Workloads, hull_loss

NUM_BASES, REPEATS = 100, 10
VARIANTS = {
    "fit_bases": {},
    "64 steps": {"max_steps": 64},
    "one basis at a time": {"optimizer": asx.block_coordinate(num_blocks=NUM_BASES)},
}


def run(workloads: Workloads, out: Path) -> None:
    points, held_out = workloads.pose_points
    learned: dict[str, list[np.ndarray]] = {}
    steps: dict[str, list[int]] = {"trainDL": [400]}

    def ours(name: str) -> Callable[[], None]:
        def learn() -> None:
            key = jax.random.key(len(learned.setdefault(name, [])))
            bases, info = jax.device_get(asx.fit_bases(key, points, NUM_BASES, **VARIANTS[name]))
            learned[name].append(bases)
            steps.setdefault(name, []).append(info.num_steps)

        return learn

    runs = {name: ours(name) for name in VARIANTS}
    if spams_peer.INSTALLED:  # it takes no seed, so each repeat shuffles its rows instead
        shuffle = np.random.default_rng(0).permutation
        peers = [spams_peer.train(shuffle(points), NUM_BASES) for _ in range(REPEATS + 1)]
        runs["trainDL"] = lambda: learned.setdefault("trainDL", []).append(peers.pop()())
    jax.clear_caches()
    seconds, compiling = interleaved(runs, repeats=REPEATS)
    rows = []
    for name, each in learned.items():
        losses = [[hull_loss(bases, rows) for bases in each[1:]] for rows in (points, held_out)]
        shown = [f"{np.mean(x):.4f} ± {np.std(x, ddof=1) / len(x) ** 0.5:.4f}" for x in losses]
        share = seconds[name] / seconds.get("trainDL", np.nan)
        rows.append((name, np.median(steps[name]), *shown, seconds[name], share, compiling[name]))
    header = ["steps", "training loss", "held-out loss", "seconds", "of trainDL's", "compile, s"]
    write_table(out / "training.md", ["", *header], rows)
