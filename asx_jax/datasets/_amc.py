"""Acclaim motion files (AMC)."""

from pathlib import Path

import numpy as np

from asx_jax._archive import PathLike
from asx_jax._runtime import checks
from asx_jax._text.delimited import Text
from asx_jax.datasets import _asf
from asx_jax.datasets._kinematics import forward_kinematics, rotation, turn
from asx_jax.datasets._motion import Motion, report_dropped, split_frames
from asx_jax.pose import Skeleton


def read_amc(
    path: PathLike, *, asf: PathLike | None = None, keep_untracked: bool = False
) -> Motion:
    """Read an ASF/AMC recording as joint positions.

    Capture software writes exact zeros for a limb that it has lost. Frames with such a limb are
    left out, with a warning, and listed in `dropped_frames`. A limb is a bone with three rotations
    and all the bones beyond it. One that is zero in every frame stays at rest, with a warning.

    Args:
        path: The AMC file.
        asf: Its skeleton file. By default the one beside it: `02_01.asf` or `02.asf` for
            `02_01.amc`, or else the folder's only one.
        keep_untracked: Read zeros as angles like any other, and keep every frame.

    Returns:
        A motion with poses of shape (frames, J, 3), in millimetres, on the file's axes. Its joints
        are the root and the far end of each bone, under the bone's name in lower case.

    Example:
        >>> import pathlib, tempfile
        >>> asf = '''
        ... :root
        ...   order TX TY TZ RZ
        ... :bonedata
        ...   begin
        ...     name arm
        ...     direction 1 0 0
        ...     length 10
        ...     axis 0 0 0 XYZ
        ...   end
        ... :hierarchy
        ...   root arm'''
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = pathlib.Path(folder, "02.asf").write_text(asf)
        ...     _ = pathlib.Path(folder, "02_01.amc").write_text("1\\nroot 0 0 0 90")
        ...     motion = read_amc(f"{folder}/02_01.amc")
        >>> motion.skeleton.names, motion.poses[0, 1].round().tolist()
        (('root', 'arm'), [0.0, 254.0, 0.0])
    """
    text = _asf.read_acclaim_text(path)
    motion = amc_motion(text, find_asf(text.path) if asf is None else asf, keep_untracked)
    report_dropped({text.path.name: motion})
    return motion


def find_asf(amc: Path) -> Path:
    """The skeleton file that belongs to an AMC file."""
    beside = {p.stem.lower(): p for p in amc.parent.glob("[!.]*.[aA][sS][fF]")}
    stem = amc.stem.lower()
    subject = stem.partition("_")[0]
    for name in (stem, subject):
        if name in beside:
            return beside[name]
    # CMU's subjects share their bones' names, so another subject's skeleton would read silently.
    if len(beside) == 1 and not (subject.isdecimal() and next(iter(beside)).isdecimal()):
        return next(iter(beside.values()))
    raise FileNotFoundError(
        f"{amc} needs its skeleton: put {subject}.asf beside it, or pass asf= to read_amc"
    )


def amc_motion(text: Text, asf: PathLike, keep_untracked: bool) -> Motion:
    """The motion in an AMC file's text."""
    rig = _asf.read_asf(asf)
    starts, lines_of = _sort_lines(text)
    radians = _angle_unit(text, lines_of, rig.radians)
    values = [_channels(text, starts, lines_of.pop(bone.name, []), bone) for bone in rig.bones]
    for name, lines in lines_of.items():
        if not name.startswith(":"):
            raise text.error(lines[0], f"{name[:30]!r} is no frame number and no bone of {asf}")
    frames = _frame_numbers(text, starts)
    tracked = np.ones(len(frames), bool) if keep_untracked else _tracked(text, rig, values)
    skeleton = Skeleton(tuple(bone.name for bone in rig.bones), (None, *rig.parents[1:]))
    return Motion(*split_frames(_poses(rig, values, radians), tracked, frames), skeleton, None)


def _sort_lines(text: Text) -> tuple[list[int], dict[str, list[int]]]:
    """The indices of the lines that start a frame, and of the others by their first word."""
    starts: list[int] = []
    lines_of: dict[str, list[int]] = {}
    for index, line in enumerate(text.lines):
        words = line.split(None, 1)
        if len(words) == 1 and words[0].isdecimal():
            starts.append(index)
        elif words:
            lines_of.setdefault(words[0], []).append(index)
    if not starts:
        raise ValueError(f"{text.path} has no frames: it is cut short, or not AMC")
    return starts, lines_of


def _angle_unit(text: Text, lines_of: dict[str, list[int]], default: float) -> float:
    """Radians in one unit of angle. The AMC file's own keyword overrides its skeleton's."""
    stated = [word for word in lines_of if word[0] == ":" and word[1:] in _asf.RADIANS_PER]
    if len(stated) > 1:
        raise text.error(lines_of[stated[1]][0], f"{stated[1]} comes after {stated[0]}")
    return _asf.RADIANS_PER[stated[0][1:]] if stated else default


def _frame_numbers(text: Text, starts: list[int]) -> np.ndarray:
    frames = text.table(starts, 1)[:, 0]
    if (wrong := np.flatnonzero((np.diff(frames, prepend=-1) <= 0) | (frames >= 2**31))).size:
        raise text.error(starts[wrong[0]], "frame numbers must rise, and stay below 2**31")
    return frames


def _channels(text: Text, starts: list[int], lines: list[int], bone: _asf.Bone) -> np.ndarray:
    """A bone's values (frames, channels), from its one line in each frame."""
    if not lines and not bone.channels:
        return np.zeros((len(starts), 0))
    if lines and lines[0] < starts[0]:
        raise text.error(lines[0], "expected a frame number before the first bone")
    counts = np.diff(np.searchsorted(lines, [*starts, len(text.lines)]))
    if (wrong := np.flatnonzero(counts != 1)).size:
        cause = f"this frame needs one line for {bone.name!r}, and has {counts[wrong[0]]}"
        raise text.error(starts[wrong[0]], cause)
    return text.table(lines, len(bone.channels), labelled=True)


def _tracked(text: Text, rig: _asf.Rig, values: list[np.ndarray]) -> np.ndarray:
    """Which frames (n,) have no limb at exactly zero, apart from limbs that always are."""
    moves = np.array([channels.any(axis=1) for channels in values])
    for child in range(len(values) - 1, 0, -1):
        moves[rig.parents[child]] |= moves[child]
    limbs = [j for j, bone in enumerate(rig.bones) if set(_asf.ROTATIONS) <= set(bone.channels)]
    if still := [rig.bones[j].name for j in limbs if not moves[j].any()]:
        checks.warn(f"{text.path}: zero in every frame, and kept at rest: {', '.join(still)}")
    return np.logical_and.reduce(moves[[j for j in limbs if moves[j].any()]])


def _poses(rig: _asf.Rig, values: list[np.ndarray], radians: float) -> np.ndarray:
    """The root and the far ends of the bones (n, J, 3), in millimetres."""
    root = rig.bones[0]
    shift = np.array([[name == axis for axis in _asf.TRANSLATIONS] for name in root.channels])
    offsets = [root.vector + values[0] @ shift.reshape(-1, 3)]
    rotations = [root.axes @ _own_rotation(root, values[0] * radians)]
    for bone, channels in zip(rig.bones[1:], values[1:], strict=True):
        rotations.append(bone.axes @ _own_rotation(bone, channels * radians) @ bone.axes.T)
        offsets.append(turn(rotations[-1], bone.vector))
    return rig.millimetres * forward_kinematics(rig.parents, offsets, rotations)


def _own_rotation(bone: _asf.Bone, angles: np.ndarray) -> np.ndarray:
    columns = [i for i, name in enumerate(bone.channels) if name in _asf.ROTATIONS]
    return rotation("".join(bone.channels[i][1] for i in columns), angles[:, columns])
