"""Which joints a pose has, and how they connect."""

import dataclasses

import jax


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Skeleton:
    """A tree of named joints. It is hashable and static, so it passes through `jit` as it is.

    Attributes:
        names: The name of each of the J joints.
        parents: The index of each joint's parent, and None for the one root.

    Example:
        >>> arm = Skeleton(("shoulder", "elbow", "wrist"), (None, 0, 1))
        >>> arm.bones, arm.hinges
        (((0, 1), (1, 2)), ('elbow',))
    """

    names: tuple[str, ...]
    parents: tuple[int | None, ...]

    def __post_init__(self) -> None:
        names = tuple(str(name) for name in self.names)
        parents = tuple(None if parent is None else int(parent) for parent in self.parents)
        if len(set(names)) != len(names):
            raise ValueError(f"names repeats {max(names, key=names.count)!r}")
        _check_tree(names, parents)
        object.__setattr__(self, "names", names)
        object.__setattr__(self, "parents", parents)

    @property
    def root(self) -> int:
        """The index of the joint that has no parent."""
        return self.parents.index(None)

    @property
    def bones(self) -> tuple[tuple[int, int], ...]:
        """The J - 1 pairs (parent, child), in the order of the children."""
        return tuple((up, joint) for joint, up in enumerate(self.parents) if up is not None)

    @property
    def hinges(self) -> tuple[str, ...]:
        """The names of the joints that have a parent and one child, and hence an angle."""
        return tuple(self.names[joint] for _, joint in self.bones if self.parents.count(joint) == 1)

    def index(self, name: str) -> int:
        """The index of the joint of that name."""
        if name not in self.names:
            raise ValueError(f"skeleton has no joint {name!r}, only {', '.join(self.names)}")
        return self.names.index(name)


def lineage(skeleton: Skeleton, joint: int) -> tuple[int, ...]:
    """A joint, its parent, and so on up to the root."""
    parent = skeleton.parents[joint]
    return (joint,) if parent is None else (joint, *lineage(skeleton, parent))


def _check_tree(names: tuple[str, ...], parents: tuple[int | None, ...]) -> None:
    if len(parents) != len(names):
        raise ValueError(f"parents has {len(parents)} entries for {len(names)} names")
    if parents.count(None) != 1:
        raise ValueError("parents must hold None exactly once, for the root")
    if any(parent is not None and not 0 <= parent < len(names) for parent in parents):
        raise ValueError(f"parents must be indices from 0 to {len(names) - 1}, not {parents}")
    for name, ancestor in zip(names, parents, strict=True):
        for _ in names:
            ancestor = None if ancestor is None else parents[ancestor]
        if ancestor is not None:
            raise ValueError(f"parents has a cycle: {name!r} does not lead to the root")


H36M = Skeleton(
    names=(
        "pelvis",
        *("right_hip", "right_knee", "right_ankle"),
        *("left_hip", "left_knee", "left_ankle"),
        *("spine", "thorax", "neck", "head"),
        *("left_shoulder", "left_elbow", "left_wrist"),
        *("right_shoulder", "right_elbow", "right_wrist"),
    ),
    parents=(None, 0, 1, 2, 0, 4, 5, 0, 7, 8, 9, 8, 11, 12, 8, 14, 15),
)
"""The 17 joints of Human3.6M, in their usual order."""
