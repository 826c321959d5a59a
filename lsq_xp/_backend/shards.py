"""JAX arrays that are sharded along the batch: each device solves its own signals."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from .executor import Operand
from .library import Array


def _sharding(a: Array) -> Any:
    traced = isinstance(a, jax.core.Tracer)
    return jax.typeof(a).sharding if traced else getattr(a, "sharding", None)


def is_sharded(a: Array) -> bool:
    sharding = _sharding(a)
    return (
        isinstance(sharding, NamedSharding)
        and sharding.mesh.size > 1
        and not sharding.mesh.manual_axes
    )


def map_shards(
    call: Callable[..., Any], operands: Sequence[Operand], batch: tuple[int, ...]
) -> Any:
    arrays = [operand.array for operand in operands]
    lead = next(p for p in operands if isinstance(p.array, jax.Array) and is_sharded(p.array))
    mesh, rank = _sharding(lead.array).mesh, lead.array.ndim - lead.core
    names = [*[None] * (len(batch) - rank), *(*_sharding(lead.array).spec, *[None] * rank)[:rank]]
    if (
        rank
        and isinstance(lead.array, jax.core.Tracer)
        and AxisType.Explicit not in mesh.axis_types
    ):
        # A trace does not show how the compiler will shard an array, so take the likeliest way.
        names[-rank] = mesh.axis_names
    ways = [
        math.prod(mesh.shape[n] for n in ((name,) if isinstance(name, str) else name or ()))
        for name in names
    ]
    uneven = any(size % count for size, count in zip(batch, ways, strict=True))
    # With one signal to a shard, a result for each signal could not be told from a shared one.
    if uneven or not 1 < math.prod(ways) < math.prod(batch):
        return call(*arrays)

    def spec_of(operand: Operand) -> PartitionSpec:
        sizes = operand.array.shape[: operand.array.ndim - operand.core]
        own = names[len(batch) - len(sizes) :]
        return PartitionSpec(
            *(None if size == 1 else name for size, name in zip(sizes, own, strict=True))
        )

    # Shared host data stay constants, with all their digits.
    moved = [
        k for k, a in enumerate(arrays) if isinstance(a, jax.Array) or any(spec_of(operands[k]))
    ]
    specs = tuple(spec_of(operands[k]) for k in moved)

    def on(*given: Array) -> Any:
        return call(*(given[moved.index(k)] if k in moved else a for k, a in enumerate(arrays)))

    def result_for(shapes: list[tuple[int, ...]]) -> Any:
        pairs = zip(moved, shapes, strict=True)
        return jax.eval_shape(
            on, *(jax.ShapeDtypeStruct(shape, arrays[k].dtype) for k, shape in pairs)
        )

    shapes = [arrays[k].shape for k in moved]
    local = [
        NamedSharding(mesh, spec).shard_shape(shape)
        for spec, shape in zip(specs, shapes, strict=True)
    ]
    out_specs = jax.tree.map(
        lambda whole, shard: PartitionSpec(*names * (whole.shape != shard.shape)),
        result_for(shapes),
        result_for(local),
    )
    mapped = jax.shard_map(on, mesh=mesh, in_specs=specs, out_specs=out_specs, check_vma=False)
    given = [arrays[k] for k in moved]
    if AxisType.Explicit in mesh.axis_types:
        given = [
            jax.sharding.reshard(a, NamedSharding(mesh, s))
            for a, s in zip(given, specs, strict=True)
        ]
    return jax.jit(mapped)(*given)
