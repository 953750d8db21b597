"""Train a prior like the one that `asx.pose.default_prior` returns, and write it in its place.

With `--unseen` it leaves out `TEST_SUBJECTS`, so that simulations can be scored on them. With
`--compare` it scores `CANDIDATES` on `VALIDATION_SUBJECTS` instead, and writes a table.

The data is from mocap.cs.cmu.edu, which was created with funding from NSF EIA-0196217. The
shipped prior had its joint positions from hyuneu-n/action2pose, with the spine and the neck
regressed, so CMU's own files do not give that very file.
"""

import argparse
import dataclasses
import zipfile
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import asx_jax as asx
from experiments import pose_scenes as scenes
from experiments.mocap import Poses, load_all_of_cmu
from experiments.report import write_table
from experiments.video_detector import with_bones_scaled

SHIPPED = Path(asx.pose.__file__).with_name("default_prior.asx")
NUM_POSES = 60_000
# CMU's "wrist" lies partway down the forearm, which is 190 mm long to a detector's 245 or so.
FOREARM_FACTOR = 1.28

# Subjects 77 and 114 lie down and get up, and 87 to 89 are acrobats. The rest mostly walk and run.
TEST_SUBJECTS = (2, 5, 9, 16, 35, 39, 77, 87, 88, 89, 114)
VALIDATION_SUBJECTS = (7, 13, 40, 60, 69, 86, 90, 120, 135, 143)


class Settings(NamedTuple):
    num_bases: int = 100
    max_simplices: int = 256
    smoothing: float = 0.4
    leaning_weight: float = 3.0  # how much more often a pose is drawn if `is_leaning`


CANDIDATES = (
    Settings(),
    Settings(leaning_weight=1.0),
    Settings(smoothing=0.2),
    Settings(smoothing=1.0),
    Settings(num_bases=250),
    Settings(num_bases=250, max_simplices=640),
)


def is_leaning(poses: np.ndarray) -> np.ndarray:
    """Whether the trunk of each pose (n, 17, 3) is more than 60 degrees from upright."""
    trunk = poses[:, asx.pose.H36M.index("thorax")] - poses[:, asx.pose.H36M.root]
    return trunk[:, 1] < 0.5 * np.linalg.norm(trunk, axis=1)


def draw(data: Poses, among: np.ndarray, n: int, leaning_weight: float = 1.0) -> np.ndarray:
    """Up to n of the masked poses, facing forward. A trial counts as the root of its length."""
    _, trial, lengths = np.unique(data.trial, return_inverse=True, return_counts=True)
    weight = among * np.where(is_leaning(data.poses), leaning_weight, 1) / np.sqrt(lengths[trial])
    rng = np.random.default_rng(0)
    rows = rng.choice(len(weight), min(n, among.sum()), replace=False, p=weight / weight.sum())
    return np.array(asx.pose.face_forward(data.poses[rows]))


def mirrored(poses: np.ndarray) -> np.ndarray:
    """Forward-facing poses (n, 17, 3), with left and right exchanged."""
    other = {"left": "right", "right": "left"}
    parts = (name.partition("_") for name in asx.pose.H36M.names)
    twins = [asx.pose.H36M.index(other.get(side, side) + "".join(rest)) for side, *rest in parts]
    return poses[:, twins] * np.float32([-1, 1, 1])


def on_one_skeleton(poses: np.ndarray) -> np.ndarray:
    """Poses (n, 17, 3) about the pelvis, with the same angles and one person's size.

    Each limb gets its median length, and the rest is scaled with the spine. Otherwise a simplex
    learns who made its poses, and takes a stranger's proportions for evidence of a pose.
    """
    skeleton = asx.pose.H36M
    lengths = np.asarray(asx.pose.limb_lengths(poses))
    length_to = {skeleton.names[j]: lengths[:, b] for b, (_, j) in enumerate(skeleton.bones)}
    spine, factors = length_to["spine"] + length_to["thorax"], []
    for name, length in length_to.items():
        size = length if name.endswith(("knee", "ankle", "elbow", "wrist")) else spine
        factor = np.median(size) / size * (FOREARM_FACTOR if name.endswith("wrist") else 1)
        factors.append(factor[:, None])
    return with_bones_scaled(poses, factors)


def train(data: Poses, without: tuple[int, ...], settings: Settings) -> asx.pose.Prior:
    """A prior from all subjects but those."""
    poses = draw(data, ~np.isin(data.subject, without), NUM_POSES, settings.leaning_weight)
    poses[::2] = mirrored(poses[::2])  # a stranger may favour either hand
    prior = asx.pose.fit_prior(
        jax.random.key(0),
        on_one_skeleton(poses),
        settings.num_bases,
        max_simplices=settings.max_simplices,
        smoothing=settings.smoothing,
    )
    model = dataclasses.replace(prior.model, correction=None)  # only `asx.sample` would read it
    return prior.replace(model=model)


def score(prior: asx.pose.Prior, poses: np.ndarray) -> tuple[float, float]:
    """The error of `lift` in millimetres, and the percentage of joints in their 95% ellipsoids."""
    scene = scenes.make_scene(np.random.default_rng(0), poses, num_cameras=32, noise=10.0)
    scores = []
    for first in range(32):
        points, truth = scene.points[first::32], poses[first::32]
        fit = asx.pose.lift(prior, points, scene.cameras[first], noise=scene.noise)
        scores.append((scenes.errors(fit.pose, truth).mean(), scenes.coverage(fit, truth)))
    return tuple(np.mean(scores, axis=0))


def compare(data: Poses, out: Path) -> None:
    held_out, leaning = np.isin(data.subject, VALIDATION_SUBJECTS), is_leaning(data.poses)
    groups = [draw(data, held_out & ~leaning, 2048), draw(data, held_out & leaning, 1024)]
    rows = []
    for settings in CANDIDATES:
        prior = train(data, TEST_SUBJECTS + VALIDATION_SUBJECTS, settings)
        rows.append([*settings, *(f"{x:.1f}" for poses in groups for x in score(prior, poses))])
    header = [*Settings._fields, "upright, mm", "inside, %", "leaning, mm", "inside, %"]
    write_table(out, header, rows)


def save_compressed(path: Path, prior: asx.pose.Prior) -> None:
    """Save, and zip the file again with compression: half of each Cholesky factor is zeros."""
    asx.save(path, prior)
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    print(f"wrote {path}: {path.stat().st_size / 1e6:.2f} MB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("source", type=Path, help="a folder of CMU's ASF/AMC files, or an .npz")
    task = parser.add_mutually_exclusive_group()
    task.add_argument("--unseen", type=Path, metavar="PRIOR.asx")
    task.add_argument("--compare", type=Path, metavar="TABLE.md")
    arguments = parser.parse_args()
    data = load_all_of_cmu(arguments.source)
    if arguments.compare:
        compare(data, arguments.compare)
    elif arguments.unseen:
        save_compressed(arguments.unseen, train(data, TEST_SUBJECTS, Settings()))
    else:
        save_compressed(SHIPPED, train(data, (), Settings()))


if __name__ == "__main__":
    main()
