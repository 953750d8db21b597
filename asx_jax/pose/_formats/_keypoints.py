"""One person's 2D joints through a clip, and their names, from whatever a detector wrote."""

import dataclasses
import itertools
import os
from collections.abc import Sequence

import jax
import numpy as np

from asx_jax._archive import PathLike
from asx_jax._runtime import checks
from asx_jax.pose._formats._detections import LARGEST_FRACTION, NAME_THEM, OVERSHOOT, Detections
from asx_jax.pose._formats._frames import timeline
from asx_jax.pose._formats._people import choose
from asx_jax.pose._formats._sources import Hints, list_files, read_detections
from asx_jax.pose._match import LAYOUTS

_LARGEST_COORDINATE = 1e9
_LARGEST_SCORE = 100.0
_FEW = 0.1  # the share of a file's values that may be strays, and do not show what the rest are

# Joints that lie close together in any pose and from any side.
_CLUSTERS = (
    ("nose", "left_eye", "right_eye", "left_ear", "right_ear"),
    ("left_ankle", "left_heel", "left_big_toe", "left_small_toe"),
    ("right_ankle", "right_heel", "right_big_toe", "right_small_toe"),
    ("pelvis", "left_hip", "right_hip"),
    ("thorax", "neck", "head"),
)
_CLEARLY = 2.0  # times tighter than under any other layout
_LOOSEST = 0.2  # of the body's size; joints in a random order give about twice that
_LAYOUT_FRAMES = 1000  # about the most that a guess looks at
_USUAL_LAYOUT = "coco17"  # what 17 joints are, unless they are clearly Human3.6M's


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Keypoints:
    """One person's J joints in F frames, in NumPy arrays.

    Attributes:
        points: (F, J, 2) float32, in pixels with x right and y down; NaN where missing.
        confidence: (F, J) float32, from 0 to 1: 0 where missing, and 1 if the file has no scores.
        frames: (F,) int64, each row's frame number. Those of a video are consecutive.
        names: The joints' names, or None if neither the file nor a known layout gives them.
        image_size: Width and height in pixels, if the file or the caller gave them.
        frame_rate: Frames a second, if the file gives it.
        format: What the file was recognised as, such as "OpenPose".
    """

    points: np.ndarray
    confidence: np.ndarray
    frames: np.ndarray
    names: tuple[str, ...] | None = dataclasses.field(metadata={"static": True})
    image_size: tuple[float, float] | None = dataclasses.field(metadata={"static": True})
    frame_rate: float | None = dataclasses.field(metadata={"static": True})
    format: str = dataclasses.field(metadata={"static": True})


def read_keypoints(
    path: PathLike | Sequence[PathLike],
    *,
    person: int | str | None = None,
    names: str | Sequence[str] | None = None,
    image_size: tuple[float, float] | None = None,
    view: int | None = None,
    encoding: str | None = None,
) -> Keypoints:
    """Read one person's 2D joints from a pose detector's files.

    The format is told from the content: OpenPose, COCO, AlphaPose, MMPose, YOLO, the CSV of
    DeepLabCut or SLEAP, MediaPipe's landmarks as a table or as JSON, a TRC file of pixels, or
    NumPy's arrays. Frames are put in the order of their numbers, and one in which the person was
    not seen is all NaN. Rows with uneven times go to the nearest frames at the file's fastest rate.
    What the file states outranks a guess, and a doubtful guess is a warning.

    Args:
        path: A file; or a folder, a pattern with `*` or a list, of one file for each frame.
        person: Whom to follow: a rank from 0, by size, scores and time in view; or, as a string,
            an id that the file gives. By default the first, with a warning if there are others.
        names: The J joints' names, or a key of `LAYOUTS` such as "body25b". By default the file's
            own, or else the layout that fits the number and the shape of the points.
        image_size: Width and height in pixels. Files that hold fractions of these need it, as
            YOLO's and MediaPipe's do.
        view: Which of the V cameras to take from an array of shape (V, F, J, 2).
        encoding: Of text files, such as "cp1251". By default Unicode, or a guess with a warning.

    Returns:
        The keypoints, whose `points`, `confidence` and `names` suit `lift_sequence`.

    Raises:
        ValueError: With the file, the frame and the cause.

    Example:
        >>> import json, pathlib, tempfile
        >>> joints = [number for joint in range(17) for number in (300, 20 * joint, 0.5)]
        >>> found = [{"image_id": name, "keypoints": joints} for name in ("10.jpg", "8.jpg")]
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     _ = pathlib.Path(folder, "results.json").write_text(json.dumps(found))
        ...     track = read_keypoints(f"{folder}/results.json", names="coco17")
        >>> track.frames.tolist(), track.names[0], track.points[:, 0, 0].tolist()
        ([8, 9, 10], 'nose', [300.0, nan, 300.0])
    """
    if not isinstance(person, str | None):
        person = checks.as_count(person, "person", minimum=0)
    view = None if view is None else checks.as_count(view, "view", minimum=0)
    stated = None if names is None else _stated_names(names)
    size = None if image_size is None else _as_size(image_size)
    files = list_files(path)
    where = str(path if isinstance(path, str | os.PathLike) else files[0])

    hints = Hints(len(stated) if stated else None, view, person is not None, encoding)
    if not (found := read_detections(files, where, hints)).values.size:
        raise ValueError(f"{where}: no person is detected in any of {len(found.listed)} frames")
    found = found.take(np.argsort(found.frames, kind="stable"))
    frames, is_video = timeline(found, where)
    size = size or found.image_size
    points, confidence = _points_and_confidence(found, where)
    points = _without_clamped(_in_pixels(points, size, where), size, found.format, where)
    confidence[np.isnan(points[..., 0])] = 0
    chosen = choose(found._replace(values=np.dstack([points, confidence])), person, is_video, where)

    rows = np.searchsorted(frames, chosen.frames)
    track = np.full((len(frames), *points.shape[1:]), np.nan, np.float32)
    scores = np.zeros(track.shape[:2], np.float32)
    track[rows], scores[rows] = chosen.values[..., :2], chosen.values[..., 2]
    joints = _joint_names(found, stated, track, where)
    return Keypoints(track, scores, frames, joints, size, found.frame_rate, found.format)


def _as_size(image_size: tuple[float, float]) -> tuple[float, float]:
    size = np.asarray(checks.as_float(image_size, "image_size"))
    if size.shape != (2,) or not (np.isfinite(size) & (size > 0)).all():
        raise ValueError(f"image_size must be a width and a height in pixels, not {image_size}")
    return float(size[0]), float(size[1])


def _points_and_confidence(found: Detections, where: str) -> tuple[np.ndarray, np.ndarray]:
    """Points (N, J, 2) that are NaN where missing, and confidences (N, J) from 0 to 1."""
    points = found.values[..., :2]
    scores = found.values[..., 2] if found.values.shape[-1] == 3 else np.ones(points.shape[:2])

    def refuse(wrong: np.ndarray, values: np.ndarray, cause: str) -> None:
        if wrong.any():
            index, joint = np.argwhere(wrong)[0]
            place = f"{where}, frame {found.frames[index]}"
            raise ValueError(f"{place}: joint {joint} has {values[index, joint]}, {cause}")

    refuse((np.abs(points) > _LARGEST_COORDINATE).any(axis=-1), points, "which is no pixel")
    # Detectors write 0, 0 or -1, -1 for a joint that they lack, and some leave its score.
    is_blank = (points == 0).all(axis=-1) | (points == -1).all(axis=-1)
    seen = ~np.isnan(found.values).any(axis=-1) & (~is_blank | _is_centred(points[~is_blank]))
    is_negative = seen & (scores < 0) & (scores != -1)
    lowest = 0 if is_negative.sum() > _FEW * seen.sum() else -OVERSHOOT
    is_no_score = (is_negative & (scores < lowest)) | (scores > _LARGEST_SCORE)
    refuse(seen & is_no_score, scores, "which is no score: the third column may be depth")
    seen &= scores > 0
    if not seen.any():
        raise ValueError(f"{where}: every joint is missing, in all {len(found.listed)} frames")
    top = np.quantile(scores[seen], 1 - _FEW, method="higher")
    if np.isin(scores[seen], (1, 2)).all():  # COCO's flags: 1 is hidden, and 2 is visible
        scores = scores / scores[seen].max()
    elif top > 1 + OVERSHOOT:
        highest = scores[seen].max()
        checks.warn(f"{where}: the scores reach {highest:.3g}, so they are divided by {top:.3g}")
        scores = scores / top
    return np.where(seen[..., None], points, np.nan), np.where(seen, scores.clip(max=1), 0)


def _is_centred(points: np.ndarray) -> bool:
    """Whether points (..., 2) lie around the origin, and not in a picture that starts there."""
    known = points[~np.isnan(points).any(axis=-1)]
    return bool(known.size) and bool(((known < 0).mean(axis=0) > _FEW).all())


def _in_pixels(points: np.ndarray, size: tuple[float, float] | None, where: str) -> np.ndarray:
    if np.nanquantile(np.abs(points), 1 - _FEW) > LARGEST_FRACTION:
        return points
    if _is_centred(points):
        raise ValueError(
            f"{where}: the points are small numbers around 0, as MediaPipe's world landmarks are; "
            "lifting needs pixels, or fractions of the image's size"
        )
    if size is None:
        raise ValueError(
            f"{where}: x and y are fractions of the image's width and height, so give those in "
            "pixels (image_size=(1920, 1080), or --image-size 1920x1080)"
        )
    return points * size


def _without_clamped(
    points: np.ndarray, size: tuple[float, float] | None, format: str, where: str
) -> np.ndarray:
    """Some detectors move a joint that is outside the picture onto its border. It becomes NaN."""
    low, high = np.nanmin(points, axis=(0, 1)), np.nanmax(points, axis=(0, 1))
    on_border = ((points == 0) & (low == 0)) | ((points == high) & (high == (size or np.nan)))
    clamped = on_border.any(axis=-1, keepdims=True)
    count = clamped.sum()
    least = 1 if format == "YOLO" else 2  # which always clamps; elsewhere one joint may be chance
    if clamped.any(axis=0).sum() < least or count == np.isfinite(points[..., 0]).sum():
        return points
    checks.warn(f"{where}: {count:,} joints lie on the picture's border, and are read as missing")
    return np.where(clamped, np.nan, points)


def _stated_names(names: str | Sequence[str]) -> tuple[str, ...]:
    """The joints of a layout's name, or the names as they are."""
    if not isinstance(names, str):
        return tuple(map(str, names))
    if names not in LAYOUTS:
        raise ValueError(f"names must be joints or one of {', '.join(LAYOUTS)}, not {names!r}")
    return LAYOUTS[names]


def _joint_names(
    found: Detections, stated: tuple[str, ...] | None, points: np.ndarray, where: str
) -> tuple[str, ...] | None:
    """The names of points (F, J, 2). Numbered joints may be some of the `stated` ones."""
    names, numbers, count = stated or found.names, found.numbers, points.shape[1]
    if names is None and numbers and (numbers[0] > 1 or numbers[-1] - numbers[0] >= count):
        some = f"{where} has only some joints, numbered {numbers[0]} to {numbers[-1]}"
        if found.like_mediapipe and numbers[-1] < len(LAYOUTS["mediapipe"]):
            checks.warn(f"{some}, which are read as MediaPipe's; if they are others, {NAME_THEM}")
            names = LAYOUTS["mediapipe"]
        elif count in map(len, LAYOUTS.values()):
            raise ValueError(f"{some}; to say of which layout, {NAME_THEM}")
    if names is None:
        return _guess_layout(points, found.like_mediapipe, where)
    if len(names) != count and numbers and numbers[-1] < len(names):
        return tuple(names[number] for number in numbers)
    if len(names) != count:
        raise ValueError(f"{where} has {count} joints, but {len(names)} are named")
    return names


def _guess_layout(points: np.ndarray, like_mediapipe: bool, where: str) -> tuple[str, ...] | None:
    """The names of points (F, J, 2), if a layout has as many. A doubt is said."""
    count, best = points.shape[1], clear_layout(points, loosest=np.inf)
    if not (layouts := [key for key, names in LAYOUTS.items() if len(names) == count]):
        return None
    if best is None and _USUAL_LAYOUT not in layouts:
        raise ValueError(
            f"{where}: {count} joints can be {' or '.join(layouts)}, and the points do not "
            f"show which; {NAME_THEM}"
        )
    best = best or _USUAL_LAYOUT
    if not clear_layout(points) or (like_mediapipe and best != "mediapipe"):
        checks.warn(f"{where}: guessing that its {count} joints are {best}; if not, {NAME_THEM}")
    return LAYOUTS[best]


def clear_layout(points: np.ndarray, loosest: float = _LOOSEST) -> str | None:
    """The key of the layout that points (F, J, 2 or 3) clearly have, by their count and shape."""
    points = points[np.isfinite(points).all(axis=2).any(axis=1)]
    points = points[:: max(1, len(points) // _LAYOUT_FRAMES)]
    spreads = {key: _spread(points, x) for key, x in LAYOUTS.items() if len(x) == points.shape[1]}
    if not (spreads and len(points)):
        return None
    best, *others = sorted(spreads, key=spreads.__getitem__)
    size = np.linalg.norm(np.nanmax(points, axis=1) - np.nanmin(points, axis=1), axis=1).mean()
    stands_out = not others or _CLEARLY * spreads[best] < spreads[others[0]] < np.inf
    return best if stands_out and spreads[best] <= loosest * (float(size) or 1) else None


def _spread(points: np.ndarray, names: tuple[str, ...]) -> float:
    """The mean distance within the clusters, if the points (F, J, 2 or 3) are those joints."""
    members = [[names.index(name) for name in cluster if name in names] for cluster in _CLUSTERS]
    # A pair alone says little: the two hips are near each other under several layouts.
    pairs = [pair for each in members if len(each) > 2 for pair in itertools.combinations(each, 2)]
    first, second = np.transpose(pairs)
    distances = np.linalg.norm(points[:, first] - points[:, second], axis=-1)
    seen = distances[np.isfinite(distances)]
    return float(seen.mean()) if seen.size else np.inf
