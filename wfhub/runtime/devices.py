"""The devices, of all processes, that share the walkers and the geometries of an update."""

import functools
import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float, Int

from wfhub.errors import InputError
from wfhub.runtime.cluster import process_count
from wfhub.runtime.compilation import compiler_options
from wfhub.runtime.gpus import has_visible_card
from wfhub.runtime.target import Target, tracing_for

AXIS = "walkers"
EVERYWHERE = PartitionSpec()
PER_WALKER = PartitionSpec(AXIS)
ELECTRONS = PartitionSpec(None, None, AXIS)

# A group's geometries lie across devices, and in slots within each.
_ACROSS, _SLOT = "geometries", "slot"
_FEWEST_WALKERS_PER_DEVICE = 16


@dataclass(frozen=True)
class Devices:
    """With a `group` above 1, compiled functions take that many geometries, stacked."""

    mesh: Mesh
    group: int = 1

    @staticmethod
    def for_walkers(walkers: int, group: int = 1) -> "Devices":
        """As many devices as divide the work into useful shards, as many from each process."""
        processes = process_count()
        for each in range(jax.device_count() // processes, 0, -1):
            across = math.gcd(group, each * processes)
            within = each * processes // across
            if walkers % within or (each > 1 and walkers < within * _FEWEST_WALKERS_PER_DEVICE):
                continue
            chosen = np.array([jax.local_devices(index)[:each] for index in range(processes)])
            if group == 1:
                return Devices(Mesh(chosen.ravel(), (AXIS,)))
            return Devices(Mesh(chosen.reshape(across, within), (_ACROSS, AXIS)), group)
        raise InputError(f"{processes} processes cannot share {walkers} walkers evenly.")

    @property
    def target(self) -> Target:
        return _target_of(self.mesh.local_devices[0])

    @property
    def name(self) -> str:
        return f"{self.mesh.devices.flat[0].device_kind} x {self.mesh.size}"

    def put(self, tree: Any, spec: PartitionSpec = EVERYWHERE) -> Any:
        if process_count() == 1:
            return jax.device_put(tree, NamedSharding(self.mesh, spec))
        whole = NamedSharding(self.mesh, EVERYWHERE)
        return jax.tree.map(
            lambda x: jax.make_array_from_callback(np.shape(x), whole, np.asarray(x).__getitem__),
            tree,
        )

    def replicated(self, tree: Any) -> Any:
        """As `put`, for many small arrays that come again and again."""
        if process_count() > 1 or not self.target.is_cpu:
            return self.put(tree)
        return _replicating(self.mesh)(jax.tree.map(np.asarray, tree))

    def per_walker(self, shapes: Any) -> Any:
        """Stand-ins for results that have their walkers first, to compile another function for."""
        sharding = self._between_kernels() or NamedSharding(self.mesh, PER_WALKER)
        return jax.tree.map(
            lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=sharding), shapes
        )

    def stack(self, trees: list[Any]) -> Any:
        """One argument from each geometry's."""
        return trees[0] if self.group == 1 else _regrouping(self)[0](trees)

    def unstack(self, tree: Any) -> list[Any]:
        return [tree] if self.group == 1 else _regrouping(self)[1](tree)

    def spread(
        self, function: Callable[..., Any], inputs: Any, outputs: Any, pooling: bool = False
    ) -> Any:
        """Compiles one geometry's `function` to run on each device's shard.

        Only with `pooling` may it exchange values with the rest of its group.
        """

        @functools.wraps(function)
        def targeted(*arguments: Any) -> Any:
            with tracing_for(self.target):
                return function(*arguments)

        def in_turn(*arguments: Any) -> Any:
            return jax.lax.map(lambda own: targeted(*own), arguments)

        mapped: Callable[..., Any] = targeted
        if self.group > 1:
            mapped = jax.vmap(targeted, axis_name=_SLOT) if pooling else in_turn
            inputs, outputs = jax.tree.map(lambda x: PartitionSpec(_ACROSS, *x), (inputs, outputs))
        sharded = jax.shard_map(
            mapped, mesh=self.mesh, in_specs=inputs, out_specs=outputs, check_vma=False
        )
        layout: dict[str, Any] = {}
        if sharding := self._between_kernels():
            layout = {"in_shardings": sharding, "out_shardings": sharding}
        with tracing_for(self.target):
            return jax.jit(sharded, compiler_options=compiler_options(), **layout)

    def _between_kernels(self) -> NamedSharding | None:
        """How all arguments and results lie, or None if each lies as its function has it."""
        if process_count() > 1:
            # Every process then holds every array, and can read or save it alone.
            return NamedSharding(self.mesh, EVERYWHERE)
        return NamedSharding(self.mesh, PartitionSpec(_ACROSS)) if self.group > 1 else None


_target_of = functools.cache(Target.of)


def unused_card() -> str | None:
    """A sentence, if there is a card that JAX does not see."""
    process_count()  # JAX must not start before the processes have joined
    if jax.default_backend() != "cpu" or not has_visible_card():
        return None
    return (
        "This machine has an NVIDIA card that JAX does not see, so wfhub uses the CPU. Check the "
        "driver with nvidia-smi, and install wfhub with its [cuda13] or [cuda12] extra. "
        "JAX_PLATFORMS=cpu confirms the CPU."
    )


@functools.cache
def _replicating(mesh: Mesh) -> Any:
    """A compiled function takes its arguments in one batch, where `device_put` takes each alone."""
    return jax.jit(lambda tree: tree, out_shardings=NamedSharding(mesh, EVERYWHERE))


@functools.cache
def _regrouping(devices: Devices) -> tuple[Any, Any]:
    """`stack` and `unstack`, compiled, so that a group's weights need not visit the host."""

    def stack(trees: list[Any]) -> Any:
        return jax.tree.map(lambda *x: jnp.stack(x), *trees)

    def unstack(tree: Any) -> list[Any]:
        return [jax.tree.map(operator.itemgetter(k), tree) for k in range(devices.group)]

    return (
        jax.jit(stack, out_shardings=devices._between_kernels()),
        jax.jit(unstack, out_shardings=NamedSharding(devices.mesh, EVERYWHERE)),
    )


def mean_over_devices(tree: Any) -> Any:
    """Averages over one geometry's shards in one exchange, rather than one for each leaf."""
    flat, unravel = ravel_pytree(tree)
    return unravel(jax.lax.pmean(flat, AXIS))


def mean_over_group(tree: Any) -> Any:
    flat, unravel = ravel_pytree(tree)
    return unravel(jax.lax.pmean(jax.lax.pmean(flat, _SLOT), _ACROSS))


def gather_group(x: Float[Array, "*shape"]) -> Float[Array, "group *shape"]:
    return jax.lax.all_gather(jax.lax.all_gather(x, _SLOT), _ACROSS, tiled=True)


def place_in_group() -> Int[Array, ""]:
    return jax.lax.axis_index(_ACROSS) * jax.lax.axis_size(_SLOT) + jax.lax.axis_index(_SLOT)
