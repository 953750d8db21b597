"""The few operations that a CPU and an accelerator want done differently.

The solvers are written once, for one point, against these. `Sequential` indexes memory and loops
over just the slots in use. `Batched` runs under `vmap`, where indexing would become gathers and
scatters and a loop would wait for the slowest point, so it compares, selects and multiplies.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import lax

from asx_jax._linalg import dot

State = TypeVar("State")
Step = Callable[[State], State]
Condition = Callable[[State], jax.Array]
Looped = Any  # a pytree with a field `running`
Index = jax.Array | int
# Indices and weights (slots,), and how many slots are in use. The other weights are zero.
Support = tuple[jax.Array, jax.Array, Any]

_MOST_PACKED = 16384  # an index below this takes 14 of float32's 23 mantissa bits


class Sequential:
    """One point at a time, inside one CPU kernel."""

    first_slots = 64  # for a first try. Spare ones cost little, and a second loop must be compiled

    def lanes(self, size: int) -> int:
        """The length to give a vector of `size`. LLVM unrolls a short one into scalar code."""
        return size + -size % 4 if size <= 16 else max(size + -size % 16, 64)

    def at(self, array: jax.Array, index: Index) -> jax.Array:
        """`array[index]`, for one index."""
        return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)

    def column(self, matrix: jax.Array, index: Index) -> jax.Array:
        """`matrix[:, index]`."""
        return lax.dynamic_index_in_dim(matrix, index, 1, False, allow_negative_indices=False)

    def put(self, array: jax.Array, index: Index, value: jax.Array) -> jax.Array:
        """`array` with `value` at one index."""
        return lax.dynamic_update_index_in_dim(array, value, index, 0, allow_negative_indices=False)

    def take(self, vector: jax.Array, indices: jax.Array) -> jax.Array:
        """`vector[indices]`."""
        return vector.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def sum_rows(self, f: Callable[..., State], count: Index, *arrays: jax.Array) -> State:
        """The sum of `f` over the first `count` rows of `arrays`."""

        def add(index: jax.Array, total: State) -> State:
            return jax.tree.map(lax.add, total, f(*(self.at(array, index) for array in arrays)))

        zeros = jax.tree.map(jnp.zeros_like, f(*(array[0] for array in arrays)))
        return lax.fori_loop(0, count, add, zeros)

    def map_rows(self, f: Callable[..., jax.Array], count: Index, *arrays: jax.Array) -> jax.Array:
        """The first of `arrays`, with `f` of their rows in place of its first `count` rows."""

        def replace(index: jax.Array, matrix: jax.Array) -> jax.Array:
            row = f(*(self.at(array, index) for array in (matrix, *arrays[1:])))
            return self.put(matrix, index, lax.optimization_barrier(row))  # else XLA copies it all

        return lax.fori_loop(0, count, replace, arrays[0])

    def sum_chosen(self, f: Callable[..., State], rows: jax.Array, support: Support) -> State:
        """The sum of `f(row, weight)` over `rows[indices]`. It must be 0 for a weight of 0."""
        indices, weights, count = support
        # Long rows share one pass over the total among four.
        shift = 2 * (len(weights) % 4 == 0 and rows.shape[1] > 64)

        def add(indices: jax.Array, weights: jax.Array) -> State:
            terms = [f(self.at(rows, indices[i]), weights[i]) for i in range(1 << shift)]
            return jax.tree.map(lambda *parts: sum(parts[1:], parts[0]), *terms)

        groups = indices.reshape(-1, 1 << shift), weights.reshape(-1, 1 << shift)
        return self.sum_rows(add, ((count - 1) >> shift) + 1, *groups)

    def mix(self, rows: jax.Array, support: Support) -> jax.Array:
        """`weights @ rows[indices]`."""
        return self.sum_chosen(lax.mul, rows, support)

    def sandwich(self, rows: jax.Array, vector: jax.Array, count: Index) -> jax.Array:
        """`rows[:count].T @ rows[:count] @ vector`. A short vector ends in zeros."""
        return self.sum_rows(lambda row: self.sum(row[: len(vector)] * vector) * row, count, rows)

    def products(
        self, rows: jax.Array, indices: jax.Array, vector: jax.Array, count: Index
    ) -> jax.Array:
        """`rows[indices] @ vector`, for the first `count` indices."""
        out = jnp.zeros_like(vector, shape=len(indices))
        return self.map_rows(lambda _, i: self.sum(self.at(rows, i) * vector), count, out, indices)

    def matmul(self, vector: jax.Array, matrix: jax.Array) -> jax.Array:
        """`vector @ matrix`, without the library that a kernel cannot call."""
        return self.mix(matrix, (lax.iota(jnp.int32, len(vector)), vector, len(vector)))

    def sum(self, values: jax.Array) -> jax.Array:
        """The sum along the last axis."""
        return _vectorised(lax.add, values, 0)

    def max(self, values: jax.Array) -> jax.Array:
        """The largest along the last axis, where none is negative."""
        return lax.bitcast_convert_type(_vectorised(lax.max, _bits(values), 0), values.dtype)

    def min(self, values: jax.Array) -> jax.Array:
        """The smallest along the last axis, where none is negative."""
        bits = _bits(values)
        least = _vectorised(lax.min, bits, jnp.iinfo(bits.dtype).max)
        return lax.bitcast_convert_type(least, values.dtype)

    def any(self, mask: jax.Array) -> jax.Array:
        return self.sum(mask.astype(jnp.int32)) > 0

    def count_slots(self, used: jax.Array, least: int = 0) -> jax.Array:
        """How many slots it takes to reach the last that is `used` (k,), or `least` if none is."""
        return self.max(jnp.where(used, lax.iota(jnp.int32, len(used)) + 1, least))

    def argmax(self, values: jax.Array) -> jax.Array:
        """The index of a value of the largest's sign, and within 0.2% of it.

        The index rides in the lowest bits of each value, so one vectorised integer maximum finds
        it. XLA:CPU's own argmax is a scalar loop, which would cost more than the rest of a step.
        """
        if len(values) > _MOST_PACKED:
            return lax.argmax(values, 0, jnp.int32)
        bits = _bits(values)
        ordered = jnp.where(bits < 0, bits ^ jnp.iinfo(bits.dtype).max, bits)
        low = (1 << (len(values) - 1).bit_length()) - 1
        packed = (ordered & ~low) | lax.iota(bits.dtype, len(values))
        return (_vectorised(lax.max, packed, jnp.iinfo(bits.dtype).min) & low).astype(jnp.int32)

    def either(self, condition: jax.Array, yes: Step[State], no: Step[State], x: State) -> State:
        return lax.cond(condition, yes, no, x)

    def advance(self, condition: Condition[State], f: Step[State], x: State) -> State:
        """Apply `f` if `condition` holds, and perhaps again while it does."""
        return lax.while_loop(condition, f, x)

    def once_advanced(self, condition: jax.Array, f: Step[State], x: State) -> State:
        """Apply `f` if `condition` holds, as it would if `advance` had gone all the way."""
        return f(x)

    def repeat(self, f: Callable[[Any, Looped], Looped], constants: Any, x: Looped) -> Looped:
        """Apply `f(constants, x)` while `x.running`. `f` closes over no array."""
        return lax.while_loop(lambda x: x.running, functools.partial(f, constants), x)

    def sq_length(self, vector: jax.Array) -> jax.Array:
        return self.sum(vector * vector)

    def length(self, vector: jax.Array) -> jax.Array:
        """The length of `vector`, at any scale."""
        largest = self.max(jnp.abs(vector))
        return largest * jnp.sqrt(self.sq_length(vector / jnp.where(largest > 0, largest, 1)))


class Batched(Sequential):
    """A block of points in lockstep, under `vmap`."""

    first_slots = 16  # each is memory traffic, and nearly every support on real data fits

    def lanes(self, size: int) -> int:
        return size + -size % 8

    def at(self, array: jax.Array, index: Index) -> jax.Array:
        chosen = lax.iota(jnp.int32, len(array)) == index
        if array.ndim == 2 and jnp.issubdtype(array.dtype, jnp.floating):
            return dot(chosen.astype(array.dtype), array)
        return jnp.where(_along_rows(chosen, array), array, 0).sum(axis=0, dtype=array.dtype)

    def column(self, matrix: jax.Array, index: Index) -> jax.Array:
        return jnp.where(lax.iota(jnp.int32, matrix.shape[1])[None] == index, matrix, 0).sum(axis=1)

    def put(self, array: jax.Array, index: Index, value: jax.Array) -> jax.Array:
        chosen = lax.iota(jnp.int32, len(array)) == index
        return jnp.where(_along_rows(chosen, array), value[None], array)

    def take(self, vector: jax.Array, indices: jax.Array) -> jax.Array:
        return jnp.where(_one_hot(indices, len(vector)), vector[None], 0).sum(1, vector.dtype)

    def sum_rows(self, f: Callable[..., State], count: Index, *arrays: jax.Array) -> State:
        # A sum fuses with its neighbours, which a tiny matmul for each point would not.
        used = lax.iota(jnp.int32, len(arrays[0])) < count
        total = lambda terms: jnp.where(_along_rows(used, terms), terms, 0).sum(0, terms.dtype)  # noqa: E731
        return jax.tree.map(total, jax.vmap(f)(*arrays))

    def map_rows(self, f: Callable[..., jax.Array], count: Index, *arrays: jax.Array) -> jax.Array:
        return jax.vmap(f)(*arrays)

    def sum_chosen(self, f: Callable[..., State], rows: jax.Array, support: Support) -> State:
        indices, weights, _ = support
        return self.sum_rows(f, len(rows), rows, self.spread(indices, weights, len(rows)))

    def mix(self, rows: jax.Array, support: Support) -> jax.Array:
        indices, weights, _ = support
        return dot(self.spread(indices, weights, len(rows)), rows)

    def spread(self, indices: jax.Array, values: jax.Array, size: int) -> jax.Array:
        """`zeros(size).at[indices].add(values)`."""
        return jnp.where(_one_hot(indices, size), values[:, None], 0).sum(axis=0)

    def products(
        self, rows: jax.Array, indices: jax.Array, vector: jax.Array, count: Index
    ) -> jax.Array:
        return self.take(dot(rows, vector), indices)

    def matmul(self, vector: jax.Array, matrix: jax.Array) -> jax.Array:
        return dot(vector, matrix)

    def sum(self, values: jax.Array) -> jax.Array:
        return values.sum(axis=-1, dtype=values.dtype)

    def max(self, values: jax.Array) -> jax.Array:
        return values.max(axis=-1)

    def min(self, values: jax.Array) -> jax.Array:
        return values.min(axis=-1)

    def argmax(self, values: jax.Array) -> jax.Array:
        return lax.argmax(values, 0, jnp.int32)

    def either(self, condition: jax.Array, yes: Step[State], no: Step[State], x: State) -> State:
        # Under vmap, `lax.cond` would also copy the shared matrices once for each point.
        return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes(x), no(x))

    def advance(self, condition: Condition[State], f: Step[State], x: State) -> State:
        return self.either(condition(x), f, lambda x: x, x)

    def once_advanced(self, condition: jax.Array, f: Step[State], x: State) -> State:
        return self.either(condition, f, lambda x: x, x)

    def repeat(self, f: Callable[[Any, Looped], Looped], constants: Any, x: Looped) -> Looped:
        # `vmap` would carry the points along the first axis. A TPU has its 128 lanes along the
        # last, and would pad each row of 16 slots eightfold.
        loop = jax.custom_batching.custom_vmap(functools.partial(super().repeat, f))

        def step(constants: Any, x: Looped) -> Looped:
            return self.either(x.running, functools.partial(f, constants), lambda x: x, x)

        @loop.def_vmap
        def rule(size: int, mapped: Any, constants: Any, x: Looped) -> tuple[Looped, Any]:
            outside, inside = jax.tree.map(lambda is_mapped: 0 if is_mapped else None, mapped)
            x = jax.vmap(lambda x: x, (inside,), -1, axis_size=size)(x)
            steps = functools.partial(jax.vmap(step, (outside, -1), -1), constants)
            x = lax.while_loop(lambda x: x.running.any(), steps, x)
            return jax.vmap(lambda x: x, -1)(x), jax.tree.map(lambda _: True, x)

        return loop(constants, x)


Ops = Sequential  # the type of either
SEQUENTIAL, BATCHED = Sequential(), Batched()


def _bits(values: jax.Array) -> jax.Array:
    return lax.bitcast_convert_type(values, jnp.dtype(f"int{8 * values.dtype.itemsize}"))


def _vectorised(combine: Callable[..., jax.Array], values: jax.Array, initial: int) -> jax.Array:
    # XLA:CPU splits a plain reduction into scalar stages, or hands it to a library that a kernel
    # cannot call. It leaves a reduction of two operands to LLVM, which vectorises it. Both results
    # must be used, or JAX drops one operand.
    first = lax.full((), initial, values.dtype)
    both = lambda a, b: (combine(a[0], b[0]), combine(a[1], b[1]))  # noqa: E731
    return lax.max(*lax.reduce((values, values), (first, first), both, (values.ndim - 1,)))


def _one_hot(indices: jax.Array, size: int) -> jax.Array:
    return indices[:, None] == lax.iota(jnp.int32, size)[None]


def _along_rows(mask: jax.Array, array: jax.Array) -> jax.Array:
    return lax.expand_dims(mask, range(1, array.ndim))
