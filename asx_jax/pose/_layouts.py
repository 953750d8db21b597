"""The joints that the usual 2D detectors give, in their order."""

import types
from collections.abc import Mapping

from asx_jax.pose._skeleton import H36M


def _side(side: str, parts: str) -> tuple[str, ...]:
    return tuple(f"{side}_{part}" for part in parts.split())


def _pairs(parts: str, sides: tuple[str, str] = ("left", "right")) -> tuple[str, ...]:
    return tuple(f"{side}_{part}" for part in parts.split() for side in sides)


def _hand(side: str) -> tuple[str, ...]:
    fingers = ("thumb", "forefinger", "middle_finger", "ring_finger", "pinky_finger")
    knuckles = (f"{side}_{finger}{number}" for finger in fingers for number in range(1, 5))
    return (f"{side}_hand_root", *knuckles)


_ARM, _LEG, _FOOT = "shoulder elbow wrist", "hip knee ankle", "big_toe small_toe heel"
_COCO = ("nose", *_pairs(f"eye ear {_ARM} {_LEG}"))
_FEET = (*_side("left", _FOOT), *_side("right", _FOOT))
_OPENPOSE_TOP = ("nose", "neck", *_side("right", _ARM), *_side("left", _ARM))
_OPENPOSE_REST = (
    *_side("right", _LEG),
    *_side("left", _LEG),
    *_pairs("eye ear", ("right", "left")),
)

LAYOUTS: Mapping[str, tuple[str, ...]] = types.MappingProxyType(
    {
        "coco17": _COCO,
        "coco18": (*_OPENPOSE_TOP, *_OPENPOSE_REST),
        "body25": (*_OPENPOSE_TOP, "mid_hip", *_OPENPOSE_REST, *_FEET),
        "body25b": (*_COCO, "upper_neck", "head_top", *_FEET),
        "halpe26": (*_COCO, "head_top", "neck", "mid_hip", *_pairs(_FOOT)),
        "coco_wholebody": (
            *_COCO,
            *_FEET,
            *(f"face_{number}" for number in range(68)),
            *_hand("left"),
            *_hand("right"),
        ),
        "mpii": (
            *_side("right", _LEG)[::-1],
            *_side("left", _LEG),
            *("pelvis", "thorax", "upper_neck", "head_top"),
            *_side("right", _ARM)[::-1],
            *_side("left", _ARM),
        ),
        "mediapipe": (
            "nose",
            *_side("left", "eye_inner eye eye_outer"),
            *_side("right", "eye_inner eye eye_outer"),
            *_pairs("ear"),
            *("mouth_left", "mouth_right"),
            *_pairs(f"{_ARM} pinky index thumb {_LEG} heel foot_index"),
        ),
        "h36m": H36M.names,
    }
)
"""The names of each detector's joints, in its order. Left and right are the person's own.

The keys are "coco17" (also YOLO's), OpenPose's "coco18", "body25" and "body25b", "halpe26",
"coco_wholebody", "mpii", "mediapipe" and "h36m". A key may be passed wherever `names` are taken.
"""
