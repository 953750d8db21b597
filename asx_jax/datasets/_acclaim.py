"""Acclaim's motion files (AMC), and the skeleton files (ASF) that give them their meaning."""

import collections
import math
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from asx_jax._archive import PathLike
from asx_jax._runtime import checks
from asx_jax._text.delimited import Text
from asx_jax.datasets._motion import Motion, forward_kinematics, keep_frames, rotation, warn_dropped
from asx_jax.pose import Skeleton

_RADIANS_PER = dict.fromkeys(["deg", "degree", "degrees"], math.pi / 180)
_RADIANS_PER |= dict.fromkeys(["rad", "radian", "radians"], 1.0)
_ROTATIONS, _TRANSLATIONS = ("rx", "ry", "rz"), ("tx", "ty", "tz")
_MILLIMETRES_PER_INCH = 25.4


class _Bone(NamedTuple):
    name: str
    channels: list[str]  # in the order that an AMC line gives them and that they apply
    axes: np.ndarray  # (3, 3): the frame that the channels turn about; the root's orientation
    vector: np.ndarray  # (3,): from the parent's far end to this bone's, at rest; root's position


class _Asf(NamedTuple):
    skeleton: Skeleton  # the root first, and each bone after its parent
    bones: list[_Bone]  # in that order
    millimetres: float  # in one unit of length
    radians: float  # in one unit of angle


class _Block(NamedTuple):
    """The lines of one section or one bone, as (line index, words), and the index of its first."""

    text: Text
    start: int
    lines: list[tuple[int, list[str]]]

    def get(self, keyword: str, default: str | None = None) -> tuple[int, list[str]]:
        """The index of the line that starts with `keyword`, and its other words."""
        found = [(index, words[1:]) for index, words in self.lines if words[0] == keyword]
        if len(found) > 1:
            raise self.text.error(found[1][0], f"{keyword!r} is given twice")
        if found:
            return found[0]
        if default is None:
            raise self.text.error(self.start, f"the block that starts here has no {keyword!r}")
        return self.start, default.split()

    def numbers(self, keyword: str, count: int, default: str | None = None) -> np.ndarray:
        return self.text.numbers(*self.get(keyword, default), count)

    def channels(self, keyword: str, known: tuple[str, ...], default: str | None) -> list[str]:
        index, words = self.get(keyword, default)
        if not set(words) <= set(known) or len(set(words)) < len(words):
            cause = f"only {' '.join(known)} are read here, each once; found {' '.join(words)}"
            raise self.text.error(index, cause)
        return words

    def axes(self, index: int, words: list[str], xyz: np.ndarray) -> np.ndarray:
        """The rotation (3, 3) by angles that are written as x, y, z, in the order of `words`."""
        if sorted(order := "".join(words)) != list("xyz"):
            raise self.text.error(index, f"expected an order of axes such as XYZ, found {order!r}")
        return rotation([f"r{axis}" for axis in order], xyz[[*map("xyz".index, order)]])

    def allow(self, keywords: str) -> None:
        """Refuse other keywords, since a misspelled one would fall back to its default."""
        for index, (first, *_) in self.lines:
            is_limit = first[0] in "+-.0123456789" or first == "inf"
            if first not in keywords.split() and not is_limit:
                raise self.text.error(index, f"expected one of {keywords}; found {first[:30]!r}")


def _read_text(path: PathLike, encoding: str | None) -> Text:
    """An ASF or AMC file in lower case, without comments, commas and brackets."""
    text = Text.read(path, encoding)
    content = re.sub("#.*", "", "\n".join(text.lines)).lower()
    hint = "; a comma separates numbers, so write a decimal point" * ("," in content)
    return Text(text.path, re.sub("[,()]", " ", content).split("\n"), count_hint=hint)


def _read_asf(path: PathLike, encoding: str | None) -> _Asf:
    """The bones of an ASF file, with lengths in the file's units."""
    sections = _sections(_read_text(path, encoding))
    millimetres, radians = _units(sections[":units"])
    bones = {"root": _root(sections[":root"], radians)}
    for block in _bone_blocks(sections[":bonedata"]):
        bone = _bone(block, radians)
        if bones.setdefault(bone.name, bone) is not bone:
            raise block.text.error(block.start, f"a second bone is named {bone.name!r}")
    skeleton = _hierarchy(sections[":hierarchy"], list(bones))
    return _Asf(skeleton, [bones[name] for name in skeleton.names], millimetres, radians)


def _sections(text: Text) -> dict[str, _Block]:
    sections = {":units": _Block(text, 0, [])}
    lines = []
    for index in text.filled():
        words = text.lines[index].split()
        if words[0].startswith(":"):
            if words[0] in sections and sections[words[0]].lines:
                raise text.error(index, f"a second {words[0]} section")
            lines = [(index, words[1:])] if words[1:] else []
            sections[words[0]] = _Block(text, index, lines)
        else:
            lines.append((index, words))
    for name in (":root", ":bonedata", ":hierarchy"):
        if name not in sections:
            raise ValueError(f"{text.path} has no {name} section: it is cut short, or not ASF")
    return sections


def _units(block: _Block) -> tuple[float, float]:
    block.allow("mass length angle")
    (per_inch,) = block.numbers("length", 1, default="1")
    if per_inch <= 0:
        raise block.text.error(block.get("length")[0], "the unit of length must be positive")
    index, words = block.get("angle", default="deg")
    if (unit := " ".join(words)) not in _RADIANS_PER:
        raise block.text.error(index, f"the unit of angle must be deg or rad, not {unit!r}")
    return _MILLIMETRES_PER_INCH / per_inch, _RADIANS_PER[unit]


def _root(block: _Block, radians: float) -> _Bone:
    block.allow("order axis position orientation")
    channels = block.channels("order", _TRANSLATIONS + _ROTATIONS, default=None)
    angles = block.numbers("orientation", 3, default="0 0 0") * radians
    axes = block.axes(*block.get("axis", default="xyz"), angles)
    return _Bone("root", channels, axes, block.numbers("position", 3, default="0 0 0"))


def _bone_blocks(section: _Block) -> list[_Block]:
    blocks: list[_Block] = []
    inside = False
    for index, words in section.lines:
        if (words == ["begin"]) == inside:  # between blocks only "begin" may come, and only there
            raise section.text.error(index, f"expected {'end' if inside else 'begin'!r}")
        if not inside:
            blocks.append(_Block(section.text, index, []))
        elif words != ["end"]:
            blocks[-1].lines.append((index, words))
        inside = words != ["end"]
    return blocks


def _bone(block: _Block, radians: float) -> _Bone:
    block.allow("id name direction length axis dof limits bodymass cofmass")
    index, name = block.get("name")
    if len(name) != 1:
        raise block.text.error(index, "a bone's name must be one word")
    block.text.check_name(index, name[0])
    channels = block.channels("dof", _ROTATIONS, default="")
    index, words = block.get("axis")
    axes = block.axes(index, words[-1:], block.text.numbers(index, words[:-1], 3) * radians)
    vector = block.numbers("direction", 3) * block.numbers("length", 1)
    return _Bone(name[0], channels, axes, vector)


def _hierarchy(section: _Block, bones: list[str]) -> Skeleton:
    """The tree of the bones, depth first from the root."""
    text, parent_of = section.text, {"root": "root"}
    for index, words in section.lines:
        if words in (["begin"], ["end"]):
            continue
        if unknown := [name for name in words if name not in bones]:
            raise text.error(index, f"{unknown[0]!r} is not in :bonedata")
        for child in words[1:]:
            if child in parent_of:
                raise text.error(index, f"{child!r} already has a place in the hierarchy")
            parent_of[child] = words[0]
    names, waiting = [], ["root"]
    while waiting:
        names.append(name := waiting.pop())
        waiting += [bone for bone in reversed(bones[1:]) if parent_of.get(bone) == name]
    if loose := [name for name in bones if name not in names]:
        raise text.error(section.start, f"the hierarchy does not join {loose[0]!r} to the root")
    return Skeleton(tuple(names), (None, *(names.index(parent_of[name]) for name in names[1:])))


def read_amc(
    path: PathLike,
    *,
    asf: PathLike | None = None,
    keep_untracked: bool = False,
    encoding: str | None = None,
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
        encoding: Of both files, as for `read_bvh`.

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
    motion = amc_motion(path, asf, keep_untracked, encoding)
    warn_dropped({Path(path).name: motion})
    return motion


def _find_asf(amc: Path) -> Path:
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


def amc_motion(
    path: PathLike, asf: PathLike | None, keep_untracked: bool, encoding: str | None
) -> Motion:
    """`read_amc`, with no warning of the frames that are left out."""
    text = _read_text(path, encoding)
    rig = _read_asf(asf := asf or _find_asf(text.path), encoding)
    starts, lines_of = _sort_lines(text)
    radians = _angle_unit(text, lines_of, rig.radians)
    values = [_channel_values(text, starts, lines_of.pop(x.name, []), x) for x in rig.bones]
    for name, lines in lines_of.items():
        if not name.startswith(":"):
            raise text.error(lines[0], f"{name[:30]!r} is no frame number and no bone of {asf}")
    frames = text.table(starts, 1)[:, 0]
    if (wrong := np.flatnonzero((np.diff(frames, prepend=-1) <= 0) | (frames >= 2**31))).size:
        raise text.error(starts[wrong[0]], "frame numbers must rise, and stay below 2**31")
    tracked = np.ones(len(frames), bool) if keep_untracked else _tracked(text, rig, values)
    return Motion(*keep_frames(_poses(rig, values, radians), tracked, frames), rig.skeleton, None)


def _sort_lines(text: Text) -> tuple[list[int], dict[str, list[int]]]:
    """The indices of the lines that start a frame, and of the others by their first word."""
    starts, lines_of = [], collections.defaultdict(list)
    for index, line in enumerate(text.lines):
        words = line.split(None, 1)
        if len(words) == 1 and words[0].isdecimal():
            starts.append(index)
        elif words:
            lines_of[words[0]].append(index)
    if not starts:
        raise ValueError(f"{text.path} has no frames: it is cut short, or not AMC")
    return starts, lines_of


def _angle_unit(text: Text, lines_of: dict[str, list[int]], default: float) -> float:
    """Radians in one unit of angle. The AMC file's own keyword overrides its skeleton's."""
    stated = [word for word in lines_of if word[0] == ":" and word[1:] in _RADIANS_PER]
    if len(stated) > 1:
        raise text.error(lines_of[stated[1]][0], f"{stated[1]} comes after {stated[0]}")
    return _RADIANS_PER[stated[0][1:]] if stated else default


def _channel_values(text: Text, starts: list[int], lines: list[int], bone: _Bone) -> np.ndarray:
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


def _tracked(text: Text, rig: _Asf, values: list[np.ndarray]) -> np.ndarray:
    """Which frames (n,) have no limb at exactly zero, apart from limbs that always are."""
    moves = np.array([channels.any(axis=1) for channels in values])
    for parent, child in reversed(rig.skeleton.bones):
        moves[parent] |= moves[child]
    limbs = [j for j, bone in enumerate(rig.bones) if set(_ROTATIONS) <= set(bone.channels)]
    if still := [rig.bones[j].name for j in limbs if not moves[j].any()]:
        checks.warn(f"{text.path}: zero in every frame, and kept at rest: {', '.join(still)}")
    return np.logical_and.reduce(moves[[j for j in limbs if moves[j].any()]])


def _poses(rig: _Asf, values: list[np.ndarray], radians: float) -> np.ndarray:
    """The root and the far ends of the bones (n, J, 3), in millimetres."""
    root = rig.bones[0]
    shift = np.array([[name == axis for axis in _TRANSLATIONS] for name in root.channels])
    offsets = [root.vector + values[0] @ shift.reshape(-1, 3)]
    rotations = [root.axes @ rotation(root.channels, values[0] * radians)]
    for bone, channels in zip(rig.bones[1:], values[1:], strict=True):
        rotations.append(bone.axes @ rotation(bone.channels, channels * radians) @ bone.axes.T)
        offsets.append(rotations[-1] @ bone.vector)
    return rig.millimetres * forward_kinematics(rig.skeleton, offsets, rotations)
