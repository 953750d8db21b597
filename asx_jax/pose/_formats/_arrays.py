"""Keypoints in NumPy's `.npy` and `.npz` files."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from asx_jax._archive import DAMAGE, as_refusal, stored_arrays
from asx_jax._limits import check_inflation
from asx_jax.pose._formats._detections import (
    ONLY_PERSON,
    OVERSHOOT,
    Detections,
    one_person,
    refuse_depth,
)

_POINTS = ("points2d", "points", "keypoints")
_MOST_CAMERAS = 32  # a longer first axis is time
_SCORES = ("confidence", "scores", "keypoint_scores")


def load_arrays(path: Path) -> dict[str, np.ndarray]:
    """The arrays of an `.npz` by name, or that of an `.npy` under "". Pickles stay shut."""
    with as_refusal(f"{path} cannot be read as NumPy's arrays", *DAMAGE):
        stored = stored_arrays(path)
        check_inflation(sum(array.nbytes for array in stored.values()), path.stat().st_size)
        return {name: np.array(array.load()) for name, array in stored.items()}


def read_arrays(path: Path, view: int | None, has_person: bool) -> Detections:
    """The points, with what else an `.npz` holds.

    Of four axes the first are cameras and frames, or else frames and people. `view` says the
    former. The latter needs more frames than people, and `has_person` unless they are many.
    """
    arrays = load_arrays(path)
    values = _first(arrays, _POINTS if len(arrays) > 1 else tuple(arrays))
    if values is None:
        held = ", ".join(arrays) or "nothing"
        raise ValueError(f"{path} holds {held}; name the keypoints {' or '.join(_POINTS)}")
    scores = _first(arrays, _SCORES) if len(arrays) > 1 else None
    is_numeric = values.dtype.kind in "iuf" and (scores is None or scores.dtype.kind in "biuf")
    if not is_numeric or values.ndim not in (3, 4) or values.shape[-1] not in (2, 3, 4):
        raise ValueError(
            f"{path}: keypoints must be numbers of shape (frames, joints, 2 or 3), "
            f"not {values.dtype} of shape {values.shape}"
        )
    if like_mediapipe := values.shape[-1] == 4:  # MediaPipe's x, y, z and visibility
        values = values[..., [0, 1, 3]]
    elif scores is not None:
        refuse_depth(values, str(path))
        if scores.shape != values.shape[:-1]:
            raise ValueError(f"{path}: keypoints {values.shape} have scores {scores.shape}")
        values = np.concatenate([values, scores[..., None]], axis=-1)
    elif values.shape[-1] == 3 and ((values[..., 2] > 1 + OVERSHOOT) & (values[..., 2] != 2)).any():
        raise ValueError(
            f"{path}: the third column reaches {np.nanmax(values[..., 2]):.3g}, so it may be depth "
            'and not a score; save only x and y, and any scores apart as "confidence"'
        )
    views = values.reshape(-1, *values.shape[-3:]) if values.size else np.zeros((1, 0, 0, 2))
    outer, inner, *joints = views.shape
    if view is None and outer > max(inner, 0 if has_person else _MOST_CAMERAS) and inner:
        frames, ids = np.arange(outer), np.full(outer * inner, ONLY_PERSON)
        found = Detections("array", frames, frames.repeat(inner), views.reshape(-1, *joints), ids)
    elif (view is None and outer > 1) or (view or 0) >= outer:
        people = "; or, if it is frames of people, a person (person=, or --person)"
        raise ValueError(
            f"{path} has shape {values.shape}, which is {outer} views of {inner} frames; choose "
            f"one from 0 to {outer - 1} (view=, or --view){people * (outer > inner)}"
        )
    else:
        found = one_person("array", np.arange(inner), views[view or 0])
    names = _first(arrays, ("joint_names", "names"))
    size = _positive(_first(arrays, ("image_size",)), 2, view or 0)
    rate = _positive(_first(arrays, ("frame_rate", "fps")), 1, view or 0)
    return found._replace(
        values=found.values.astype(float),
        like_mediapipe=like_mediapipe,
        names=None if names is None else tuple(names.astype(str).ravel().tolist()),
        image_size=(size[0], size[1]) if size else None,
        frame_rate=rate[0] if rate else None,
    )


def _first(arrays: Mapping[str, np.ndarray], names: tuple[str, ...]) -> np.ndarray | None:
    return next((arrays[name] for name in names if name in arrays), None)


def _positive(array: np.ndarray | None, width: int, view: int) -> list[float]:
    """That view's `width` positive numbers, from one row for all views or one each; or none."""
    if array is None or array.dtype.kind not in "iuf" or not array.size or array.size % width:
        return []
    rows = array.reshape(-1, width).astype(float)
    row = rows[view % len(rows)]
    return row.tolist() if (np.isfinite(row) & (row > 0)).all() else []
