"""The joints that the usual 2D detectors give, in their order."""

import types
from collections.abc import Mapping

from asx_jax.pose._skeleton import H36M


def _sided(parts: str, *sides: str) -> tuple[str, ...]:
    """Each part on each of the `sides` in turn: by default the left and then the right."""
    return tuple(f"{side}_{part}" for part in parts.split() for side in sides or ("left", "right"))


def _hand(side: str) -> tuple[str, ...]:
    fingers = ("thumb", "forefinger", "middle_finger", "ring_finger", "pinky_finger")
    knuckles = (f"{side}_{finger}{number}" for finger in fingers for number in range(1, 5))
    return (f"{side}_hand_root", *knuckles)


_ARM, _LEG, _FOOT = "shoulder elbow wrist", "hip knee ankle", "big_toe small_toe heel"
_COCO = ("nose", *_sided(f"eye ear {_ARM} {_LEG}"))
_FEET = (*_sided(_FOOT, "left"), *_sided(_FOOT, "right"))
_OPENPOSE_TOP = ("nose", "neck", *_sided(_ARM, "right"), *_sided(_ARM, "left"))
_OPENPOSE_REST = (
    *_sided(_LEG, "right"),
    *_sided(_LEG, "left"),
    *_sided("eye ear", "right", "left"),
)

LAYOUTS: Mapping[str, tuple[str, ...]] = types.MappingProxyType(
    {
        "coco17": _COCO,
        "coco18": (*_OPENPOSE_TOP, *_OPENPOSE_REST),
        "body25": (*_OPENPOSE_TOP, "mid_hip", *_OPENPOSE_REST, *_FEET),
        "body25b": (*_COCO, "upper_neck", "head_top", *_FEET),
        "halpe26": (*_COCO, "head_top", "neck", "mid_hip", *_sided(_FOOT)),
        "coco_wholebody": (
            *_COCO,
            *_FEET,
            *(f"face_{number}" for number in range(68)),
            *_hand("left"),
            *_hand("right"),
        ),
        "mpii": (
            *_sided(_LEG, "right")[::-1],
            *_sided(_LEG, "left"),
            *("pelvis", "thorax", "upper_neck", "head_top"),
            *_sided(_ARM, "right")[::-1],
            *_sided(_ARM, "left"),
        ),
        "mediapipe": (
            "nose",
            *_sided("eye_inner eye eye_outer", "left"),
            *_sided("eye_inner eye eye_outer", "right"),
            *_sided("ear"),
            *("mouth_left", "mouth_right"),
            *_sided(f"{_ARM} pinky index thumb {_LEG} heel foot_index"),
        ),
        "h36m": H36M.names,
    }
)
"""The names of each detector's joints, in its order. Left and right are the person's own.

The keys are "coco17" (also YOLO's), OpenPose's "coco18", "body25" and "body25b", "halpe26",
"coco_wholebody", "mpii", "mediapipe" and "h36m". A key may be passed wherever `names` are taken.
"""
