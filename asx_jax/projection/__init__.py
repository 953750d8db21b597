"""Least squares over a convex hull: the solver's two stages, its schedules and its derivative.

`project` is public. The rest is plain JAX for the other packages: `project_rows` for many points,
and functions of one point, written against `Ops`, for `for_each_row` to run.
"""

from asx_jax.projection._certificate import WEIGHT_TOLERANCE
from asx_jax.projection._code import Code, Status, register_result
from asx_jax.projection._derivative import to_dense, with_implicit_derivative
from asx_jax.projection._hull import Gram, Hull, make_hull, whole_lanes
from asx_jax.projection._ops import Batched, Ops, Sequential
from asx_jax.projection._point import estimate_simplex, measure
from asx_jax.projection._project import project, project_rows
from asx_jax.projection._schedule import SCHEDULES, Schedule, by_schedule, for_each_row
from asx_jax.projection._stable import solve_simplex

__all__ = [
    "SCHEDULES",
    "WEIGHT_TOLERANCE",
    "Batched",
    "Code",
    "Gram",
    "Hull",
    "Ops",
    "Schedule",
    "Sequential",
    "Status",
    "by_schedule",
    "estimate_simplex",
    "for_each_row",
    "make_hull",
    "measure",
    "project",
    "project_rows",
    "register_result",
    "solve_simplex",
    "to_dense",
    "whole_lanes",
    "with_implicit_derivative",
]
