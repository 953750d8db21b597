"""The 3D positions of Human3.6M, in the CDF files that licence holders download."""

from pathlib import Path

import numpy as np

from asx_jax._runtime import checks
from asx_jax.datasets._files import PathLike, find_files
from asx_jax.datasets._motion import Trial, report_dropped, split_frames
from asx_jax.pose import H36M

_STORED_JOINTS = 32
_JOINTS = (0, 1, 2, 3, 6, 7, 8, 12, 13, 14, 15, 17, 18, 19, 25, 26, 27)
_FRAME_RATE = 50.0
_USUAL_NAME = {"TakingPhoto": "Photo", "WalkingDog": "WalkDog"}  # subject 1 has its own


def read_h36m(folder: PathLike) -> list[Trial]:
    """Read Human3.6M's world positions as poses on the joints of `asx_jax.pose.H36M`.

    The files have z up, so the poses are turned about x: (x, y, z) becomes (x, z, -y). Frames that
    are all zero or not finite are left out and reported. This needs the `io` extra, and is tested
    only on files written to the published layout, not on the licensed ones.

    Args:
        folder: Holds files such as `S1/MyPoseFeatures/D3_Positions/Directions 1.cdf`, at any depth.
            One subject's folder will do.

    Returns:
        Trials in the order of subject and file name, with poses of shape (frames, 17, 3), in
        millimetres, y up. Subject 1's actions TakingPhoto and WalkingDog become Photo and WalkDog.

    Example:
        >>> import pathlib, tempfile
        >>> from cdflib.cdfwrite import CDF
        >>> pose = dict(Variable="Pose", Data_Type=CDF.CDF_FLOAT, Num_Elements=1, Rec_Vary=True)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     positions = pathlib.Path(folder, "S1/MyPoseFeatures/D3_Positions")
        ...     positions.mkdir(parents=True)
        ...     with CDF(positions / "WalkingDog 1.cdf") as cdf:
        ...         cdf.write_var(pose | {"Dim_Sizes": [5, 96]}, var_data=np.ones((1, 5, 96)))
        ...     (trial,) = read_h36m(folder)
        >>> trial.name, trial.action, trial.poses.shape
        ('S1/WalkingDog 1', 'WalkDog', (5, 17, 3))
    """
    files = find_files(
        folder,
        r"S(\d+)/(?:MyPoseFeatures/)?D3_Positions/([a-z][^/]*)\.cdf",
        "S1/MyPoseFeatures/D3_Positions/Directions 1.cdf",
    )
    trials = [_read_trial(path, subject) for (subject, _), path in files.items()]
    report_dropped({trial.name: trial for trial in trials})
    return trials


def _read_trial(path: Path, subject: int) -> Trial:
    x, y, z = np.moveaxis(_read_positions(path)[:, _JOINTS], -1, 0)
    poses = np.stack([x, z, -y], axis=-1)
    tracked = np.isfinite(poses).all(axis=(1, 2)) & poses.any(axis=(1, 2))
    action = path.stem.rstrip("0123456789 _")
    labels = f"S{subject}/{path.stem}", _USUAL_NAME.get(action, action), subject
    return Trial(*split_frames(poses, tracked), H36M, _FRAME_RATE, *labels)


def _read_positions(path: Path) -> np.ndarray:
    """The variable Pose, as (frames, 32, 3)."""
    cdflib = checks.import_extra("cdflib", "io")
    try:
        stored = np.asarray(cdflib.CDF(path).varget("Pose"), float)
    except Exception as error:  # on a damaged file cdflib raises whatever its parser runs into
        raise ValueError(f"{path} is not a whole CDF file with a variable Pose: {error}") from error
    if stored.shape[-1:] != (3 * _STORED_JOINTS,) and stored.shape[-2:] != (_STORED_JOINTS, 3):
        raise ValueError(f"{path}: Pose must have 32 x 3 numbers a frame, not shape {stored.shape}")
    return stored.reshape(-1, _STORED_JOINTS, 3)
