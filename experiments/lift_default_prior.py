"""Train the prior that `asx.pose.default_prior` returns, and write it into the package.

The data is from mocap.cs.cmu.edu, which was created with funding from NSF EIA-0196217.
"""

import argparse
import dataclasses
import zipfile
from pathlib import Path

import jax
import numpy as np

import asx_jax as asx
from experiments import pose_scenes as scenes

NUM_POSES = 20_000
SHIPPED = Path(asx.pose.__file__).with_name("default_prior.asx")


def mirrored(poses: np.ndarray) -> np.ndarray:
    """Forward-facing poses (n, 17, 3), with left and right exchanged."""
    other = {"left": "right", "right": "left"}
    parts = (name.partition("_") for name in asx.pose.H36M.names)
    twins = [asx.pose.H36M.index(other.get(side, side) + "".join(rest)) for side, *rest in parts]
    return poses[:, twins] * np.float32([-1, 1, 1])


def deflate(path: Path) -> None:
    """Zip a saved file again, compressed: half of each Cholesky factor is zeros."""
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="CMU's ASF/AMC files")
    parser.add_argument("--out", type=Path, default=SHIPPED)
    arguments = parser.parse_args()
    poses = scenes.load_facing_forward(arguments.folder).poses
    poses = np.random.default_rng(0).permutation(poses)[:NUM_POSES]
    poses[::2] = mirrored(poses[::2])  # a stranger may favour either hand
    prior = asx.pose.fit_prior(jax.random.key(0), poses, scenes.NUM_BASES)
    model = dataclasses.replace(prior.model, correction=None)  # only `asx.sample` would read it
    asx.save(arguments.out, prior.replace(model=model))
    deflate(arguments.out)
    print(f"wrote {arguments.out}: {arguments.out.stat().st_size / 1e6:.2f} MB")


if __name__ == "__main__":
    main()
