"""A caller's function as an argument of `call`, with the arrays that it closes over as leaves."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, jaxpr_as_fun

from asx_jax._runtime._mesh import mesh_of


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Closure:
    """A traced function of one array. Derivatives reach the `constants`."""

    constants: list[jax.Array]
    program: Jaxpr = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, f: Callable[[jax.Array], Any], argument: Any, beside: Any) -> "Closure":
        """`f`, traced for the shape of `argument`, on the mesh of any arrays `beside` it."""
        if jax.sharding.get_abstract_mesh().manual_axes:  # `call` hides which values vary
            f = jax.shard_map(f, in_specs=jax.P(), out_specs=jax.P(), check_vma=False)
        traced = jax.make_jaxpr(f)(argument)
        if (mesh := mesh_of((traced.consts, beside)).abstract_mesh).explicit_axes:
            traced = jax.make_jaxpr(f)(argument.update(sharding=jax.NamedSharding(mesh, jax.P())))
        return cls(list(traced.consts), traced.jaxpr)

    @property
    def result_types(self) -> list[Any]:
        return [result.aval for result in self.program.outvars]

    def __call__(self, argument: jax.Array) -> list[jax.Array]:
        """The leaves of its result."""

        def run(constants: list[jax.Array], argument: jax.Array) -> list[jax.Array]:
            return jaxpr_as_fun(ClosedJaxpr(self.program, constants))(argument)

        # `call` may have left to XLA some mesh axes that are Explicit in the program's types.
        types: list[Any] = [each.aval for each in (*self.program.constvars, *self.program.invars)]
        left = jax.sharding.get_abstract_mesh().auto_axes
        if axes := tuple(axis for axis in types[-1].sharding.mesh.explicit_axes if axis in left):
            specs = [each.sharding.spec for each in types[:-1]], jax.P()
            run = jax.sharding.explicit_axes(run, axes=axes, in_sharding=specs)
        return run(self.constants, argument)
