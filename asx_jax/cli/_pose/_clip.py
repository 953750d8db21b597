"""What `asx-jax lift` reads: each camera's keypoints on one time axis, the cameras, the cuts."""

import dataclasses
import re
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from asx_jax import pose
from asx_jax._runtime.checks import listed
from asx_jax.cli._messages import counted, note
from asx_jax.cli._pose._camera_path import CameraPath, read_camera_path

_USUAL_RATE = 30.0
_FRAME_FILES = (".json", ".txt")
METRE = 1000.0  # a camera path's usual unit, in the default prior's
_SAME = 0.02  # ratios of sizes, or of frame rates, that differ by less are one
_INSIDE = 0.995  # the share of the keypoints that a video must hold
_USUAL_SIZES = ((640, 480), (1280, 720), (1920, 1080), (2560, 1440), (3840, 2160))

_LEAST_JOINTS = 4
_LEAST_JUMP = 0.15  # of the body's radius in the picture, which is about 500 mm of a person
_SUDDENNESS = 3  # how many times further the joints jump than in any frame nearby
_NEARBY = 0.25  # seconds


class Footage(NamedTuple):
    """F frames of J joints, from V cameras."""

    points: np.ndarray  # (V, F, J, 2)
    confidence: np.ndarray  # (V, F, J)
    names: tuple[str, ...] | None
    first_frame: int
    frame_rate: float
    camera: pose.PinholeCamera  # with a leading axis V if it is calibrated
    camera_names: Sequence[str] = ()  # if it is
    image_sizes: Sequence[tuple[float, float]] = ()  # likewise
    path: CameraPath | None = None  # from the world to the frame in which `camera` is given

    @property
    def is_calibrated(self) -> bool:
        return self.camera.rotation is not None

    @property
    def centres(self) -> np.ndarray:
        """Shape (V, 3): where the calibrated cameras are."""
        rotation, translation = map(np.asarray, (self.camera.rotation, self.camera.translation))
        return -np.einsum("vji,vj->vi", rotation, translation)

    def shot(self, start: int, stop: int) -> "Footage":
        """The frames between two indices."""
        points, confidence = self.points[:, start:stop], self.confidence[:, start:stop]
        path = jax.tree.map(lambda array: array[start:stop], self.path)
        return self._replace(points=points, confidence=confidence, path=path)

    def shared_joints(self, skeleton: pose.Skeleton) -> tuple[list[int], list[int]]:
        """The indices, here and in `skeleton`, of the joints that both have."""
        if self.names is None:
            count = min(self.points.shape[2], len(skeleton.names))
            return list(range(count)), list(range(count))
        here, there = pose.canonical_names(self.names), pose.canonical_names(skeleton.names)
        shared = [name for name in here if name in there]
        return [*map(here.index, shared)], [*map(there.index, shared)]


def read_clip(args: Namespace) -> tuple[Footage, dict[str, str]]:
    """The clip, with the translations in the calibration's own unit, and the facts about it."""
    if args.calibration is None:
        if args.cameras or args.calibration_scale:
            raise ValueError("--cameras and --calibration-scale need --calibration")
        # Several paths can only be the frames of one recording, as from a shell's `*`.
        whole = [x for x in args.keypoints if x.is_dir() or x.suffix.lower() not in _FRAME_FILES]
        if len(args.keypoints) > 1 and whole:
            raise ValueError("several inputs are several cameras, which need --calibration")
        source = args.keypoints[0] if len(args.keypoints) == 1 else args.keypoints
        tracks = _read_tracks(args, [source], _for_each(args.image_size, 1, "--image-size"))
        names, sizes = [], []
        camera, about = _lone_camera(tracks[0], args.focal_length)
    else:
        calibration = pose.read_calibration(args.calibration, encoding=args.encoding)
        chosen = _choose_cameras(args, calibration.names)
        names, calibrated = [calibration.names[i] for i in chosen], calibration.image_sizes[chosen]
        given = _for_each(args.image_size, len(chosen), "--image-size")
        sizes = [size or tuple(usual) for size, usual in zip(given, calibrated, strict=True)]
        tracks = _read_tracks(args, args.keypoints, sizes)
        camera = jax.tree.map(lambda array: array[chosen], calibration.camera)
        camera = _resized(camera, np.array(sizes) / calibrated)
        about = f"{listed(names)} of {args.calibration}"
    rate = args.frame_rate or tracks[0].frame_rate
    if rate is None:
        note(f"taking {_USUAL_RATE:g} frames a second; if the video has more, pass --frame-rate")
    points, confidence, first = _on_one_time_axis(tracks)
    rate, path = rate or _USUAL_RATE, None
    if args.camera_path:
        numbers, scale = range(first, first + points.shape[1]), args.camera_path_scale or METRE
        path = read_camera_path(args.camera_path, numbers, rate, scale, args.encoding)
        about += f", on the path of {args.camera_path} times {scale:g}"
    clip = Footage(points, confidence, tracks[0].names, first, rate, camera, names, sizes, path)
    layout = [f" ({key})" for key, names in pose.LAYOUTS.items() if names == clip.names]
    keypoints = f"{tracks[0].format}, {counted(points.shape[2], 'joint')}{''.join(layout)}"
    seen = confidence.any(axis=(0, 2))
    frames = f"{seen.size:,} at {clip.frame_rate:g} a second; the person is in {seen.sum():,}"
    return clip, {"keypoints": keypoints, "frames": frames, "camera": about}


def _for_each(values: list[Any], count: int, flag: str) -> list[Any]:
    """A flag's value for each of so many cameras, given one for all or one each."""
    if len(values) not in (1, count):
        raise ValueError(f"{flag} names {len(values)} for {counted(count, 'camera')}")
    return values * (count // len(values))


def _resized(camera: pose.PinholeCamera, ratios: np.ndarray) -> pose.PinholeCamera:
    """Cameras for videos of `ratios` (V, 2) times their size. A crop, or padding, changes none."""
    across, down = ratios.T
    is_scaled = (np.abs(across / down - 1) < _SAME) & (np.abs(across - 1) > _SAME)
    rows = np.where(is_scaled[:, None], ratios[:, :1] ** [1, 1, 0], 1)
    return dataclasses.replace(camera, intrinsics=rows[..., None] * np.asarray(camera.intrinsics))


def _read_tracks(
    args: Namespace,
    sources: Sequence[Path | list[Path]],
    sizes: Sequence[tuple[float, float] | None],
) -> list[pose.Keypoints]:
    people, tracks = _for_each(args.person, len(sources), "--person"), []
    for source, size, person in zip(sources, sizes, people, strict=True):
        options = {"person": person, "names": args.joints, "image_size": size, "view": args.view}
        tracks.append(track := pose.read_keypoints(source, encoding=args.encoding, **options))
        name = source if isinstance(source, Path) else source[0]
        if (np.diff(track.frames) != 1).any():
            raise ValueError(
                f"{name} holds separate pictures, not a video's frames; lift one at a time, or "
                "use asx_jax.pose.lift"
            )
        if (track.names, track.points.shape[1]) != (tracks[0].names, tracks[0].points.shape[1]):
            raise ValueError(f"{name} has other joints than {sources[0]}; use one detector for all")
    return tracks


def _on_one_time_axis(tracks: Sequence[pose.Keypoints]) -> tuple[np.ndarray, np.ndarray, int]:
    """Points (V, F, J, 2), confidences (V, F, J) and the first frame. Cameras count alike."""
    starts, ends = ([int(track.frames[index]) for track in tracks] for index in (0, -1))
    spans = listed([f"{start} to {end}" for start, end in zip(starts, ends, strict=True)])
    if max(starts) > min(ends):
        raise ValueError(f"the cameras share no frame: theirs are {spans}")
    rates = [track.frame_rate for track in tracks if track.frame_rate]
    if rates and np.ptp(rates) > _SAME * rates[0]:
        note(f"the cameras' rates are {listed(rates)}; equal numbers are taken to be simultaneous")
    if len({*starts}) > 1 or len({*ends}) > 1:
        note(f"the cameras' frames are {spans}; equal numbers are taken to be simultaneous")
    shape = len(tracks), max(ends) - min(starts) + 1, tracks[0].points.shape[1]
    points, confidence = np.full((*shape, 2), np.nan, np.float32), np.zeros(shape, np.float32)
    for view, track in enumerate(tracks):
        rows = track.frames - min(starts)
        points[view, rows], confidence[view, rows] = track.points, track.confidence
    return points, confidence, min(starts)


def _lone_camera(
    track: pose.Keypoints, focal_length: float | None
) -> tuple[pose.PinholeCamera, str]:
    width, height = track.image_size or _guess_size(track.points)
    intrinsics = np.array(pose.PinholeCamera.from_image_size((width, height)).intrinsics)
    if focal_length:
        intrinsics[[0, 1], [0, 1]] = focal_length
    lens = f"{'a' if focal_length else 'a guessed'} focal length of {intrinsics[0, 0]:.0f}"
    return pose.PinholeCamera(intrinsics), f"{width:g} x {height:g} pixels, with {lens}"


def _guess_size(points: np.ndarray) -> tuple[float, float]:
    """The smallest usual size of a video that holds the points (F, J, 2)."""
    right, bottom = np.nanquantile(points, _INSIDE, axis=(0, 1)).tolist()
    sizes = [size for wide in _USUAL_SIZES for size in (wide, wide[::-1])]
    fitting = (size for size in sizes if right <= size[0] and bottom <= size[1])
    width, height = next(fitting, (round(max(right, bottom)),) * 2)
    note(f"guessing that the video is {width}x{height}; --image-size gives a better result")
    return width, height


def _choose_cameras(args: Namespace, names: Sequence[str]) -> list[int]:
    """The index of each input's camera."""
    count, known = len(args.keypoints), f"{args.calibration} has the cameras {listed(names)}"
    inputs = counted(count, "input")
    if args.cameras:
        if unknown := [name for name in args.cameras if name not in names]:
            raise ValueError(f"{known}, and no {unknown[0]!r}")
        if not len(args.cameras) == len({*args.cameras}) == count:
            raise ValueError(f"--cameras must name one camera for each of {inputs}")
        return [*map(names.index, args.cameras)]
    paths = [_words(path.name) for path in args.keypoints]
    named = [[i for i, name in enumerate(names) if _words(name) in path] for path in paths]
    if all(len(found) == 1 for found in named) and len({found[0] for found in named}) == count:
        return [found[0] for found in named]
    if count != len(names):
        raise ValueError(f"{known}, for {inputs}; say which with --cameras")
    return list(range(count))


def _words(name: str) -> str:
    """A name's words and numbers between spaces, so that "cam1_json" holds "cam_01"."""
    parts = re.findall(r"\d+|[^\W\d_]+", name.lower())
    return " ".join(["", *(part.lstrip("0") or "0" for part in parts), ""])


def find_cuts(clip: Footage, joints: list[int]) -> list[int]:
    """The indices of the frames that start a new shot, judged by some of the clip's `joints`.

    At a cut most joints jump at once, and stay. The x and the y must also jump in sorted order,
    which a detector's exchange of left and right leaves alone. Calibrated cameras have no cuts.
    """
    points = clip.points[0][:, joints]
    frames = np.flatnonzero(np.isfinite(points[..., 0]).sum(axis=1) >= _LEAST_JOINTS)
    if clip.is_calibrated or len(frames) < 2:
        return []
    pairs = np.stack([points[frames[:-1]], points[frames[1:]]])
    pairs = pairs + 0 * pairs[::-1]  # NaN but for the joints in both frames
    pairs, ordered = map(np.ma.masked_invalid, (pairs, np.sort(pairs, axis=2)))
    moves = np.ma.stack([after - before for before, after in (pairs, ordered)])
    jumps = np.ma.median(np.ma.hypot(moves[..., 0], moves[..., 1]), axis=2).min(axis=0)
    radii = np.ma.sqrt(pairs.var(axis=2).sum(axis=-1)).max(axis=0)
    is_known = pairs[0, ..., 0].count(axis=1) >= _LEAST_JOINTS
    speeds = is_known * np.ma.filled(jumps / radii, 0) / np.diff(frames)
    reach = max(2, round(_NEARBY * clip.frame_rate))
    return [
        int(frames[step + 1])
        for step in np.flatnonzero(speeds > _LEAST_JUMP)
        if reach <= step < len(speeds) - reach
        and speeds[step] > _SUDDENNESS * np.sort(speeds[step - reach : step + reach + 1])[-2]
    ]
