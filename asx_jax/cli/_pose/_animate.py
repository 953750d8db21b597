"""A GIF of a clip's keypoints beside its 3D figure, drawn with Pillow."""

import itertools
import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from tqdm import tqdm

from asx_jax._archive import check_suffix, replacing
from asx_jax._runtime import checks
from asx_jax.cli._messages import counted
from asx_jax.cli._pose._clip import Footage
from asx_jax.pose import Skeleton, canonical_names

if TYPE_CHECKING:
    from PIL import Image, ImageDraw

_Colour = tuple[int, int, int]
_Bones = Sequence[tuple[int, int]]

_PANEL = 320  # pixels, each way
_OVERSAMPLING = 3
_MOST_RATE, _MOST_SECONDS = 20, 30
_SECONDS_A_TURN = 6.0
_ELEVATION = math.radians(16)
_SHADES = 5  # between the paper and each ink

_PAPER, _PICTURE = (255, 255, 255), (244, 245, 247)
_FLOOR, _SHADOW = (222, 225, 230), (200, 204, 210)
_INKS = _LEFT, _RIGHT, _MIDDLE = (0, 114, 178), (213, 94, 0), (60, 64, 72)
# A few colours for all the frames keep the file small and free of flicker.
_PALETTE = np.vstack([_PICTURE, _FLOOR, _SHADOW, *np.linspace(_PAPER, _INKS, _SHADES)])

_SIDE = (("shoulder", "elbow", "wrist"), ("shoulder", "hip", "knee", "ankle", "heel", "big_toe"))
_HUMAN_CHAINS = (
    *([f"{side}_{part}" for part in chain] for side in ("left", "right") for chain in _SIDE),
    ("left_shoulder", "right_shoulder"),
    ("left_hip", "right_hip"),
    ("left_ear", "left_eye", "nose", "right_eye", "right_ear"),
)


def check_gif(path: Path) -> None:
    """Refuse a name that is not a GIF's, and say so if Pillow is absent."""
    check_suffix(path, [".gif"])
    checks.import_extra("PIL.Image", "plot")


def animate(
    path: Path, clip: Footage, poses: np.ndarray, skeleton: Skeleton, turn: np.ndarray
) -> str:
    """Write the GIF of the first camera and of upright poses (F, J, 3), and say what it shows.

    The figure is first seen from that camera's side. `turn` (3, 3) is what made the poses upright.
    A pose of NaN is not drawn.
    """
    stride = math.ceil(clip.frame_rate / _MOST_RATE)
    shown = np.arange(np.isfinite(poses[:, 0, 0]).argmax(), len(poses))
    whole = f", of the first {_MOST_SECONDS} s" * (len(shown) > _MOST_SECONDS * clip.frame_rate)
    shown = shown[: math.ceil(_MOST_SECONDS * clip.frame_rate) : stride]
    seconds = stride / clip.frame_rate
    # A short clip repeats until the figure has turned once.
    shown = np.tile(shown, max(1, round(_SECONDS_A_TURN / (seconds * len(shown)))))
    turns = max(1, round(seconds * len(shown) / _SECONDS_A_TURN))
    forward = np.asarray(clip.camera.rotation)[0, 2] if clip.is_calibrated else np.eye(3)[2]
    x, _, z = -turn @ (forward @ clip.path.rotation[0] if clip.path else forward)
    azimuths = math.atan2(x, z) + np.linspace(0, 2 * math.pi * turns, len(shown), endpoint=False)

    pictures = _pictures(clip, skeleton, shown, poses[shown], azimuths)
    first, *rest = tqdm(pictures, "drawing", len(shown), leave=False, unit=" frames", disable=None)
    # A GIF counts in hundredths of a second, so the frames' times are rounded, not their lengths.
    lengths = np.diff(np.round(100 * seconds * np.arange(len(shown) + 1))) * 10
    with replacing(path) as file:
        first.save(file, "GIF", save_all=True, append_images=rest, duration=[*lengths], loop=0)
    return f"{counted(len(shown), 'picture')}{whole}"


def _pictures(
    clip: Footage, skeleton: Skeleton, shown: np.ndarray, poses: np.ndarray, azimuths: np.ndarray
) -> Iterator["Image.Image"]:
    from PIL import Image, ImageDraw, ImageFont

    detected = canonical_names(clip.names or skeleton.names)
    lifted = canonical_names(skeleton.names)
    links = _links(detected, clip, skeleton)
    keypoints, stage = _fill_panel(clip.points[0, shown]), _Stage(poses)
    side, palette = _PANEL * _OVERSAMPLING, Image.new("P", (1, 1))
    palette.putpalette(_PALETTE.round().astype(np.uint8).tobytes())
    font = ImageFont.load_default(side // 24)
    for points, joints, azimuth in zip(keypoints, poses, azimuths, strict=True):
        pen = ImageDraw.Draw(picture := Image.new("RGB", (2 * side, side), _PICTURE))
        _draw_figure(pen, points, detected, links, 2)
        pen.rectangle((side, 0, 2 * side, side), _PAPER)  # over any stray keypoint
        for left, title in ((0, "2D keypoints"), (side, "3D motion")):
            pen.text((left + side // 30, side // 40), title, _MIDDLE, font)
        for line in stage.floor():
            _stroke(pen, stage.view(line, azimuth), _FLOOR, 1)
        shadow = stage.view(joints * [1, 0, 1] + [0, stage.origin[1], 0], azimuth)
        for bone in skeleton.bones if np.isfinite(joints).all() else ():
            _stroke(pen, shadow[list(bone)], _SHADOW, 3)
        _draw_figure(pen, stage.view(joints, azimuth), lifted, skeleton.bones, 4)
        yield picture.reduce(_OVERSAMPLING).quantize(palette=palette, dither=Image.Dither.NONE)


class _Stage:
    """A round floor that holds the whole motion (F, J, 3), seen from a little above."""

    def __init__(self, poses: np.ndarray) -> None:
        poses = poses[np.isfinite(poses).all(axis=(1, 2))]
        low, high = poses.min(axis=(0, 1)), poses.max(axis=(0, 1))
        height = max(high[1] - low[1], 1e-9)
        self.origin = (low + high) / 2  # (3,), the floor's centre
        self.origin[1] = 0 if abs(low[1]) < 0.1 * height else low[1] - 0.03 * height
        reach = np.linalg.norm((poses - self.origin)[..., ::2], axis=-1).max()
        self.radius = max(1.05 * reach, 0.45 * height)
        self.height = max(high[1] - self.origin[1], height)

    def floor(self) -> Iterator[np.ndarray]:
        """Lines (n, 3): the rim, and a grid inside it."""
        angles = np.linspace(0, 2 * math.pi, 49)
        lines = [np.column_stack([np.cos(angles), 0 * angles, np.sin(angles)])]
        for offset in (-2 / 3, -1 / 3, 0, 1 / 3, 2 / 3):
            chord = np.array([[offset, 0, end * math.sqrt(1 - offset**2)] for end in (-1, 1)])
            lines += [chord, chord[:, ::-1]]
        return (self.origin + self.radius * line for line in lines)

    def view(self, points: np.ndarray, azimuth: float) -> np.ndarray:
        """Where points (n, 3) appear in the right panel, and how near they are (n, 3)."""
        cos, sin = math.cos(_ELEVATION), math.sin(_ELEVATION)
        x, y, z = (points - self.origin).T
        near = x * math.sin(azimuth) + z * math.cos(azimuth)
        right, up = x * math.cos(azimuth) - z * math.sin(azimuth), y * cos - near * sin
        scale = 0.9 * _PANEL / max(2 * self.radius, self.height * cos + 2 * self.radius * sin)
        down = 0.52 * _PANEL + scale * (self.height * cos / 2 - up)
        return np.column_stack([1.5 * _PANEL + scale * right, down, near])


def _links(names: Sequence[str], clip: Footage, skeleton: Skeleton) -> _Bones:
    """The bones between the detector's joints: a human's, or else the prior's."""
    chains = ([names.index(name) for name in chain if name in names] for chain in _HUMAN_CHAINS)
    if bones := [bone for chain in chains for bone in itertools.pairwise(chain)]:
        return bones
    here, there = clip.shared_joints(skeleton)
    index = dict(zip(there, here, strict=True))
    return [(index[a], index[b]) for a, b in skeleton.bones if a in index and b in index]


def _fill_panel(points: np.ndarray) -> np.ndarray:
    """Keypoints (F, J, 2), moved and scaled to fill the left panel, all equally near (F, J, 3)."""
    seen = points[np.isfinite(points).all(axis=-1)]
    low, high = np.quantile(seen, [0.002, 0.998], axis=0) if seen.size else np.eye(2)
    placed = (points - (low + high) / 2) * 0.82 * _PANEL / max((high - low).max(), 1e-9)
    placed = (placed + np.array([0.5, 0.53]) * _PANEL).clip(-_PANEL, 2 * _PANEL)
    return np.pad(placed, ((0, 0), (0, 0), (0, 1)))


def _draw_figure(
    pen: "ImageDraw.ImageDraw", points: np.ndarray, names: Sequence[str], bones: _Bones, width: int
) -> None:
    """`points` (J, 3) are a pixel and a nearness, so that near bones cover far ones."""
    colours = [{"left": _LEFT, "right": _RIGHT}.get(name.split("_")[0], _MIDDLE) for name in names]
    is_seen, dot = np.isfinite(points).all(axis=1), 6.5 if len(names) <= 40 else 3.0
    for a, b in sorted(bones, key=lambda bone: points[list(bone), 2].sum()):
        if is_seen[a] and is_seen[b]:
            is_across = {colours[a], colours[b]} == {_LEFT, _RIGHT}
            _stroke(pen, points[[a, b]], _MIDDLE if is_across else colours[b], width)
    for joint in np.flatnonzero(is_seen).tolist():
        _stroke(pen, points[[joint]], colours[joint], 16.0 if names[joint] == "head" else dot)


def _stroke(pen: "ImageDraw.ImageDraw", points: np.ndarray, colour: _Colour, width: float) -> None:
    """A line with round ends through points (n, 2 or more)."""
    pixels, radius = _OVERSAMPLING * points[:, :2], _OVERSAMPLING * width / 2
    pen.line(pixels.ravel().tolist(), colour, round(2 * radius))
    for end in pixels[[0, -1]]:
        pen.ellipse([*(end - radius).tolist(), *(end + radius).tolist()], colour)
