"""A folder of the CMU motion capture database, on the 17 joints of Human3.6M."""

import dataclasses
from collections.abc import Iterable
from pathlib import Path

from asx_jax.datasets._amc import amc_motion, find_asf
from asx_jax.datasets._asf import read_acclaim_text
from asx_jax.datasets._files import PathLike, find_files
from asx_jax.datasets._motion import Motion, report_dropped
from asx_jax.pose import H36M

_BONES = (  # whose far ends stand for the joints of H36M
    *("root", "rhipjoint", "rfemur", "rtibia", "lhipjoint", "lfemur", "ltibia"),
    *("upperback", "thorax", "lowerneck", "head"),
    *("lclavicle", "lhumerus", "lradius", "rclavicle", "rhumerus", "rradius"),
)


def read_cmu(folder: PathLike, *, trials: Iterable[str] | None = None) -> dict[str, Motion]:
    """Read CMU's own ASF/AMC files as poses on the joints of `asx_jax.pose.H36M`.

    Untracked frames are left out and reported, as by `read_amc`, which gives all 31 joints.

    Args:
        folder: Holds files such as `02_01.amc`, at any depth, each beside its subject's `02.asf`.
        trials: The names to read, such as `["02_01", "127_03"]`. By default all that are there.

    Returns:
        Motions by name, in the order of `trials` or else of subject and trial number, with poses
        of shape (frames, 17, 3), in millimetres, y up.

    Example:
        >>> import tempfile
        >>> with tempfile.TemporaryDirectory() as empty:
        ...     walks = read_cmu(empty, trials=["02_01", "02_02"])
        Traceback (most recent call last):
        FileNotFoundError: ... has no files such as 02_01.amc
    """
    found = find_files(folder, r"(\d+)_(\d+)\.amc", "02_01.amc")
    files = {path.stem: path for path in found.values()}
    names = list(files if trials is None else [trials] if isinstance(trials, str) else trials)
    if missing := [f"{name}.amc" for name in names if name not in files]:
        raise FileNotFoundError(f"{folder} lacks {len(missing)} of the trials: {' '.join(missing)}")
    motions = {name: _read_trial(files[name]) for name in names}
    report_dropped(motions)
    return motions


def _read_trial(path: Path) -> Motion:
    asf = find_asf(path)
    motion = amc_motion(read_acclaim_text(path), asf, keep_untracked=False)
    names = motion.skeleton.names
    if missing := [bone for bone in _BONES if bone not in names]:
        raise ValueError(f"{asf} lacks CMU's bone {missing[0]!r}; read_amc reads any skeleton")
    joints = [names.index(bone) for bone in _BONES]
    return dataclasses.replace(motion, poses=motion.poses[:, joints], skeleton=H36M)
