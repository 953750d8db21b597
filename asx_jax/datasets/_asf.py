"""Acclaim skeleton files (ASF), which give an AMC file's numbers their meaning."""

import dataclasses
import math
import re
from typing import NamedTuple

import numpy as np

from asx_jax._archive import PathLike
from asx_jax._text.delimited import Text
from asx_jax.datasets._kinematics import rotation

RADIANS_PER = {
    **dict.fromkeys(["deg", "degree", "degrees"], math.pi / 180),
    **dict.fromkeys(["rad", "radian", "radians"], 1.0),
}
ROTATIONS, TRANSLATIONS = ("rx", "ry", "rz"), ("tx", "ty", "tz")
_MILLIMETRES_PER_INCH = 25.4


class Bone(NamedTuple):
    name: str
    channels: tuple[str, ...]  # in the order that an AMC line gives them and that they apply
    axes: np.ndarray  # (3, 3): the frame that the channels turn about; the root's orientation
    vector: np.ndarray  # (3,): from the parent's far end to this bone's, at rest; root's position


class Rig(NamedTuple):
    bones: list[Bone]  # the root first, and each bone after its parent
    parents: list[int]
    millimetres: float  # in one unit of length
    radians: float  # in one unit of angle


@dataclasses.dataclass(frozen=True)
class _Block:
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

    def allow(self, keywords: str) -> None:
        """Refuse other keywords, since a misspelled one would fall back to its default."""
        for index, (first, *_) in self.lines:
            is_limit = first[0] in "+-.0123456789" or first == "inf"
            if first not in keywords.split() and not is_limit:
                raise self.text.error(index, f"expected one of {keywords}; found {first[:30]!r}")


def read_acclaim_text(path: PathLike) -> Text:
    """An ASF or AMC file in lower case, without comments, commas and brackets."""
    text = Text.read(path)
    content = re.sub("#.*", "", "\n".join(text.lines)).lower()
    hint = "; a comma separates numbers, so write a decimal point" * ("," in content)
    for mark in ",()":
        content = content.replace(mark, " ")
    return Text(text.path, content.split("\n"), count_hint=hint)


def read_asf(path: PathLike) -> Rig:
    """The bones of an ASF file, with lengths in the file's units."""
    sections = _sections(read_acclaim_text(path))
    millimetres, radians = _units(sections[":units"])
    bones = {"root": _root(sections[":root"], radians)}
    for block in _bone_blocks(sections[":bonedata"]):
        bone = _bone(block, radians)
        if bones.setdefault(bone.name, bone) is not bone:
            raise block.text.error(block.start, f"a second bone is named {bone.name!r}")
    names, parents = _hierarchy(sections[":hierarchy"], list(bones))
    return Rig([bones[name] for name in names], parents, millimetres, radians)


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
    if (unit := " ".join(words)) not in RADIANS_PER:
        raise block.text.error(index, f"the unit of angle must be deg or rad, not {unit!r}")
    return _MILLIMETRES_PER_INCH / per_inch, RADIANS_PER[unit]


def _root(block: _Block, radians: float) -> Bone:
    block.allow("order axis position orientation")
    channels = _channels(block.text, *block.get("order"), TRANSLATIONS + ROTATIONS)
    order = _axis_order(block.text, *block.get("axis", default="xyz"))
    axes = _axes(order, block.numbers("orientation", 3, default="0 0 0") * radians)
    return Bone("root", channels, axes, block.numbers("position", 3, default="0 0 0"))


def _bone_blocks(section: _Block) -> list[_Block]:
    blocks: list[_Block] = []
    inside = False
    for index, words in section.lines:
        if (words == ["begin"]) == inside:
            raise section.text.error(index, f"expected {'end' if inside else 'begin'!r}")
        if not inside:
            blocks.append(_Block(section.text, index, []))
        elif words != ["end"]:
            blocks[-1].lines.append((index, words))
        inside = words != ["end"]
    return blocks


def _bone(block: _Block, radians: float) -> Bone:
    block.allow("id name direction length axis dof limits bodymass cofmass")
    index, name = block.get("name")
    if len(name) != 1:
        raise block.text.error(index, "a bone's name must be one word")
    if "\ufffd" in name[0]:
        raise block.text.error(index, f"cannot decode {name[0]!r}; save both files as UTF-8")
    channels = _channels(block.text, *block.get("dof", default=""), ROTATIONS)
    index, axis = block.get("axis")
    order = _axis_order(block.text, index, axis[-1:])
    axes = _axes(order, block.text.numbers(index, axis[:-1], 3) * radians)
    return Bone(name[0], channels, axes, block.numbers("direction", 3) * block.numbers("length", 1))


def _channels(
    text: Text, index: int, words: list[str], allowed: tuple[str, ...]
) -> tuple[str, ...]:
    if not set(words) <= set(allowed) or len(set(words)) < len(words):
        raise text.error(
            index, f"only {' '.join(allowed)} are read here, each once; found {' '.join(words)}"
        )
    return tuple(words)


def _axis_order(text: Text, index: int, words: list[str]) -> str:
    if sorted(order := "".join(words)) != list("xyz"):
        raise text.error(index, f"expected an order of axes such as XYZ, found {order!r}")
    return order


def _axes(order: str, xyz: np.ndarray) -> np.ndarray:
    """The angles are always written as x, y, z, whichever order they apply in."""
    return rotation(order, xyz[["xyz".index(axis) for axis in order]])


def _hierarchy(section: _Block, bones: list[str]) -> tuple[list[str], list[int]]:
    """Names and parents, depth first from the root, which is its own parent."""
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
    return names, [names.index(parent_of[name]) for name in names]
