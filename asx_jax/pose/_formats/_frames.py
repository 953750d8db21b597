"""Which frame each detection is in: from a file's numbers, its times, or its pictures' names."""

import contextlib
import datetime
import re
from collections.abc import Sequence

import numpy as np

from asx_jax._limits import check_limit
from asx_jax._runtime import checks
from asx_jax.pose._formats._detections import Detections

_LAST_FRAME = 2**53
_DATE_AND_TIME = re.compile(r"(\d{4})" + 5 * r"\D?(\d\d)" + r"(?:\D?(\d{1,9}))?(?=\D*$)")
_UNIX_TIME = re.compile(r"(?<!\d)([12]\d{9})\.?(\d{3,9})(?=\D*$)")
_FASTEST_RATE = 500  # that times in names may show; beyond, the last digits are a counter
_STEPS_OF_A_RATE = 6  # over fewer, a clock's jitter and its whole milliseconds would set the rate
_DAY = 86_400  # seconds; a later time is a date, and not a time in the video
_WIDEST_STRIDE = 10  # pictures whose numbers lie further apart are not a video's frames


def as_frames(numbers: np.ndarray, where: str) -> np.ndarray:
    """Numbers (L,) as int64, if they can count frames."""
    if (wrong := ~((numbers >= 0) & (numbers < _LAST_FRAME) & (numbers % 1 == 0))).any():
        place = f"{where}, entry {wrong.argmax() + 1}"
        raise ValueError(f"{place}: expected a frame number, not {numbers[wrong][0]}")
    return numbers.astype(np.int64)


def frames_at(
    seconds: np.ndarray, numbers: np.ndarray | None, where: str
) -> tuple[np.ndarray, float] | None:
    """Evenly spaced frames (L,) for times (L,), and their rate; or None if these are no video's.

    The file's frame `numbers` (L,) stay if they put each row within half a frame of its time.
    Otherwise the frames run at the clip's fastest rate, and some have no row.
    """
    order = seconds if numbers is None else numbers
    _, first, places = np.unique(order, return_index=True, return_inverse=True)
    times, rows = seconds[first] - seconds.min(), np.arange(len(first))
    if not times.any():
        return None
    steps, span = np.diff(times), min(_STEPS_OF_A_RATE, len(times) - 1)
    strides = np.rint(steps / np.median(steps)) if numbers is None else np.diff(numbers[first])
    frames = np.cumsum([0, *strides.clip(1)])
    if (rate := frames[-1] / times.max()) <= 1:
        return None
    shortest = (times[span:] - times[:-span]).min()  # not above 0 if the clock is coarse or resets
    if np.abs(times * rate - frames).max() > 0.5 and shortest > 0:
        numbers, rate = None, span / shortest
        frames = np.maximum.accumulate(np.rint(times * rate) - rows) + rows  # no two in one frame
        checks.warn(f"{where}: the times are uneven; frames are recounted at {rate:.4g} a second")
    start = round(seconds.min() * rate) if 0 < seconds.min() < _DAY else 0
    counted = start + frames[places].astype(np.int64)
    return (counted if numbers is None else numbers), round(float(rate), 2)


def number_frames(names: Sequence[str], where: str) -> tuple[np.ndarray, float | None]:
    """The frames (L,) of names that differ in one number or in a time, and the times' rate."""
    parts = [re.split(r"(\d{1,30})", name) for name in names]
    if len({tuple(part[::2]) for part in parts}) == 1 and len(parts[0]) > 1:
        runs = list(zip(*(part[1::2] for part in parts), strict=True))
        longest = max(reversed(runs), key=lambda run: len(run[0]))
        counter, *others = [run for run in runs if len(set(run)) > 1] or [longest]
        numbers = np.array([*map(int, counter)], object)
        steps = np.diff(np.unique(numbers))
        is_time = others or (len(counter[0]) > 12 and (steps > _WIDEST_STRIDE).all())
        if is_time and np.isfinite(seconds := np.array([*map(_seconds, names)])).all():
            timed = frames_at(seconds, None, where)
            if timed and timed[1] <= _FASTEST_RATE:
                return timed
        if not others:
            return as_frames(numbers - numbers.min() * (max(numbers) >= _LAST_FRAME), where), None
    raise ValueError(
        f"{where}: the frames {min(names)!r} to {max(names)!r} differ in more than a frame number "
        "or a time; give each video a file of its own, or pass one pattern, such as 'left_*.json'"
    )


def _seconds(name: str) -> float:
    """The time that ends a name, as in 2020-01-01T10_00_00.033 or as a Unix time; or NaN."""
    if match := _UNIX_TIME.search(name):
        return float(f"{match[1]}.{match[2]}")
    if match := _DATE_AND_TIME.search(name):
        with contextlib.suppress(ValueError):  # digits that are no date
            time = datetime.datetime.fromisoformat("{}{}{}T{}{}{}Z".format(*match.groups()))
            return time.timestamp() + float(f"0.{match[7] or 0}")
    return np.nan


def timeline(found: Detections, where: str) -> tuple[np.ndarray, bool]:
    """The frames (F,) to give rows to, and whether they are those of a video."""
    numbers, num_joints = found.listed, found.values.shape[1]
    steps = np.diff(numbers)
    is_video = not steps.size or bool(np.median(steps) <= _WIDEST_STRIDE)
    if not is_video:
        checks.warn(
            f"{where}: the frames' numbers lie far apart, so each is read as a picture of its own"
        )
    elif steps.size:
        jump = "the jump from {} to {}".format(*numbers[steps.argmax() :][:2])
        check_limit("frames in one gap", int(steps.max()) - 1, f"{where}: {jump}")
    count = int(np.ptp(numbers)) + 1 if is_video else len(numbers)
    check_limit("frames", count, where)
    check_limit("joints", num_joints, where)
    check_limit("joints in all frames", count * num_joints, where)
    check_limit("people in one frame", np.unique(found.frames, return_counts=True)[1].max(), where)
    return (numbers[0] + np.arange(count) if is_video else numbers), is_video
