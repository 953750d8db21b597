"""Biovision hierarchy files (BVH)."""

import re
from typing import NamedTuple

import numpy as np

from asx_jax._archive import PathLike
from asx_jax._limits import check_limit
from asx_jax._text.cells import distinct
from asx_jax._text.delimited import Text
from asx_jax.datasets._motion import Motion, forward_kinematics, keep_frames, rotation
from asx_jax.pose import Skeleton

_CHANNELS = {f"{x}position": f"t{x}" for x in "xyz"} | {f"{x}rotation": f"r{x}" for x in "xyz"}


class _BvhJoint(NamedTuple):
    name: str
    parent: int | None
    offset: np.ndarray  # (3,)
    channels: tuple[str, ...]  # such as "tx" and "rz", with the outermost rotation first


class _BvhHeader:
    """The lines before the frames, one at a time, with each brace on a line of its own."""

    def __init__(self, text: Text) -> None:
        self.text, self.index = text, 0
        self._parts = (
            (index, part.strip())
            for index, line in enumerate(text.lines)
            for part in re.split("([{}])", line)
            if part.strip() and not line.lstrip().startswith(("#", "//"))
        )
        self._next = next(self._parts, None)

    def take(self, keyword: str) -> str | None:
        """The rest of the next line, which is then used up, if it starts with `keyword`."""
        pattern = re.escape(keyword).replace(r"\ ", r"\s+").replace(":", r"\s*:")
        pattern += r"\b" * keyword[-1].isalpha()
        if self._next is None or not (match := re.match(pattern, self._next[1], re.IGNORECASE)):
            return None
        (self.index, line), self._next = self._next, next(self._parts, None)
        return line[match.end() :].strip()

    def expect(self, keyword: str) -> str:
        if (rest := self.take(keyword)) is not None:
            return rest
        if self._next is None:
            raise self.error(f"the file ends here, before {keyword!r}")
        raise self.text.error(self._next[0], f"expected {keyword!r}, found {self._next[1][:30]!r}")

    def numbers(self, keyword: str, count: int) -> np.ndarray:
        words = self.expect(keyword).split()
        return self.text.numbers(self.index, words, count)

    def error(self, cause: str) -> ValueError:
        return self.text.error(self.index, cause)


def read_bvh(path: PathLike, *, end_sites: bool = False, encoding: str | None = None) -> Motion:
    """Read a BVH recording as joint positions.

    Each joint may have its own channels in its own order. A position channel takes the place of
    that coordinate of the joint's OFFSET. Every frame is kept, an added T-pose too, and so
    are whole rows beyond the announced count, with a warning.

    Args:
        path: The BVH file.
        end_sites: Also give the tips, such as the top of the head, each as "<parent>_end".
        encoding: Of joint names that are not UTF-8, such as "cp932". A byte-order mark wins.

    Returns:
        A motion with poses of shape (frames, J, 3), with the file's joints, axes and unit of length
        (BVH does not state one).

    Example:
        >>> import pathlib, tempfile
        >>> bvh = '''HIERARCHY
        ... ROOT Hips {
        ...   OFFSET 0 0 0
        ...   CHANNELS 1 Zrotation
        ...   End Site { OFFSET 10 0 0 }
        ... }
        ... MOTION
        ... Frames: 1
        ... Frame Time: 0.02
        ... 90'''
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = pathlib.Path(folder, "turn.bvh").write_text(bvh)
        ...     motion = read_bvh(f"{folder}/turn.bvh", end_sites=True)
        >>> motion.skeleton.names, motion.poses[0, 1].round().tolist(), motion.frame_rate
        (('Hips', 'Hips_end'), [0.0, 10.0, 0.0], 50.0)
    """
    header = _BvhHeader(Text.read(path, encoding))
    joints = _hierarchy(header, end_sites)
    check_limit("joints", len(joints), path)
    widths = [len(joint.channels) for joint in joints]
    table, frame_rate = _frames(header, sum(widths))
    values = np.split(table, np.cumsum(widths)[:-1], axis=1)
    offsets, rotations = zip(*map(_local_transform, joints, values), strict=True)
    names = distinct([joint.name for joint in joints])
    skeleton = Skeleton(names, tuple(joint.parent for joint in joints))
    poses = forward_kinematics(skeleton, offsets, rotations)
    return Motion(*keep_frames(poses, np.ones(len(poses), bool)), skeleton, frame_rate)


def _hierarchy(header: _BvhHeader, end_sites: bool) -> list[_BvhJoint]:
    """The joints in the file's order, which puts each after its parent."""
    header.expect("HIERARCHY")
    joints, inside = [_joint(header, header.expect("ROOT"), None)], [0]
    while inside:
        if (name := header.take("JOINT")) is not None:
            joints.append(_joint(header, name, inside[-1]))
            inside.append(len(joints) - 1)
        elif header.take("End Site") is not None:
            tip = _joint(header, f"{joints[inside[-1]].name}_end", inside[-1])
            if tip.channels:
                raise header.error("an End Site cannot have channels")
            header.expect("}")
            joints += [tip] if end_sites else []
        else:
            header.expect("}")
            inside.pop()
    if header.take("ROOT") is not None:
        raise header.error("a second ROOT; export one skeleton a file")
    return joints


def _joint(header: _BvhHeader, name: str, parent: int | None) -> _BvhJoint:
    if not name:
        raise header.error("the joint has no name")
    header.text.check_name(header.index, name)
    header.expect("{")
    offset = header.numbers("OFFSET", 3)
    count, *channels = (header.take("CHANNELS") or "0").lower().split()
    if count != str(len(channels)):
        raise header.error(f"CHANNELS announces {count} and lists {len(channels)}")
    for channel in channels:
        if channel not in _CHANNELS:
            raise header.error(
                f"expected a channel such as Xposition or Zrotation, not {channel!r}"
            )
        if channel.endswith("position") and channels.count(channel) > 1:
            raise header.error(f"CHANNELS lists {channel!r} twice")
    return _BvhJoint(name, parent, offset, tuple(_CHANNELS[channel] for channel in channels))


def _frames(header: _BvhHeader, width: int) -> tuple[np.ndarray, float | None]:
    """The channels' values (frames, width), and the frames a second unless Frame Time is 0."""
    header.expect("MOTION")
    (count,), count_line = header.numbers("Frames:", 1), header.index
    (seconds,) = header.numbers("Frame Time:", 1)
    if seconds < 0:
        raise header.error("Frame Time cannot be negative")
    table = header.text.table(header.text.filled(header.index + 1), width)
    header.text.check_count(count_line, "Frames", count, len(table))
    return table, float(1 / seconds) if seconds else None


def _local_transform(joint: _BvhJoint, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A joint's offsets (n, 3) and rotations (n, 3, 3), from its channels (n, channels)."""
    offset = np.tile(joint.offset, (len(values), 1))
    for channel, column in zip(joint.channels, values.T, strict=True):
        if channel[0] == "t":
            offset[:, "xyz".index(channel[1])] = column
    return offset, rotation(joint.channels[::-1], np.radians(values[:, ::-1]))
