"""Least squares over a convex hull: the solver's two stages, its schedules and its derivative.

`project` is public. The rest is plain JAX for the other packages: `project_roughly` for many
points, and functions of one point, written against `Ops`, for `for_each_row` to run.
"""

from asx_jax.projection._code import Code, Status, register_result
from asx_jax.projection._derivative import to_dense, with_implicit_derivative
from asx_jax.projection._first_stage import WEIGHT_TOLERANCE, estimate_simplex, measure
from asx_jax.projection._hull import Hull, make_hull
from asx_jax.projection._ops import SEQUENTIAL, Ops
from asx_jax.projection._project import project, project_roughly
from asx_jax.projection._schedule import SCHEDULES, Attempt, Schedule, by_schedule, for_each_row
from asx_jax.projection._second_stage import solve_simplex
