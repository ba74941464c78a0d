"""The public functions under JAX's other conventions: strict dtypes, explicit axes, `shard_map`.

Our code is written for standard promotion, and for arrays whose types say nothing of a mesh.
`conventional` gives it those. A context manager alone cannot, because JAX traces derivative and
batching rules later, outside it. So under other conventions a call is staged as one *sealed*
operation. Its operands and results have the caller's types, the program inside has plain ones, and
each transformation of it is another sealed operation.
"""

import functools
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from itertools import islice
from typing import Any, ParamSpec

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.core import ShapedArray, Tracer, eval_jaxpr
from jax.extend.core import Literal, Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import AbstractMesh, AxisType, ManualAxisType, Mesh, NamedSharding, PartitionSpec

from ..errors import InputError
from .arrays import in_jax
from .tracing import Output, is_hidden, is_staging, is_traced, replaced

Arguments = ParamSpec("Arguments")
# For each axis of an array, the mesh axes over which it is sharded, or None.
Spec = tuple[Any, ...]
NO_MESH = AbstractMesh((), ())
# An object may hold arrays under this name, outside its pytree. They cross a seal with it.
BESIDE = "_modes"
JIT_METHODS = ("trace", "lower", "eval_shape", "clear_cache")
HIDDEN_VARIATION = (
    "A function that you passed closes over a value that varies in a shard_map. Pass that value "
    "to it with jax.tree_util.Partial."
)


def conventional(function: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
    """For a public function. Under JAX's default conventions it is called as it is."""

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Output:
        arrays = _arrays_in((arguments, options))
        mesh = _typed_mesh(arrays)
        if mesh.empty and not _is_strict():
            return function(*arguments, **options)
        if mesh.empty and not is_hidden(arrays):
            with plain_conventions():
                return function(*arguments, **options)
        return _across(function, arguments, options, mesh)

    vars(call).update({x: getattr(function, x) for x in JIT_METHODS if hasattr(function, x)})
    return call


def conventional_init(init: Callable[Arguments, None]) -> Callable[Arguments, None]:
    """`conventional` for an `__init__`, whose results are the attributes that it sets."""

    @conventional
    def attributes(cls: type, *arguments: Any, **options: Any) -> dict[str, Any]:
        init(blank := object.__new__(cls), *arguments, **options)  # pyright: ignore[reportCallIssue]
        return vars(blank)

    @functools.wraps(init)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> None:
        instance, *rest = arguments
        vars(instance).update(attributes(type(instance), *rest, **options))

    return call


def precise(function: Callable[Arguments, Output]) -> Callable[Arguments, Output]:
    """Matrix products in full precision, where a GPU would round 32-bit factors to TF32.

    The setting is part of the key of JAX's caches, so put this below `jit`. A custom derivative
    rule is traced later, and needs it too.
    """

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Output:
        with jax.default_matmul_precision("highest"):
            return function(*arguments, **options)

    return call


@contextmanager
def plain_conventions() -> Iterator[None]:
    """Standard promotion, and no mesh."""
    with ExitStack() as stack:
        stack.enter_context(jax.numpy_dtype_promotion("standard"))
        if not jax.sharding.get_abstract_mesh().empty:
            stack.enter_context(jax.sharding.use_abstract_mesh(NO_MESH))
        yield


def _is_strict() -> bool:
    return jax.config.jax_numpy_dtype_promotion == "strict"  # pyright: ignore[reportAttributeAccessIssue]


def _is_typed(mesh: AbstractMesh) -> bool:
    """Whether the mesh has explicit or manual axes, which show in the types of arrays."""
    return not mesh.empty and not mesh.are_all_axes_auto


def _mesh_of(array: Any) -> AbstractMesh:
    if isinstance(array, Tracer):
        return jax.typeof(array).sharding.mesh
    sharding = array.sharding
    return sharding.mesh.abstract_mesh if isinstance(sharding, NamedSharding) else NO_MESH


def _typed_mesh(arrays: Sequence[Any]) -> AbstractMesh:
    meshes = jax.sharding.get_abstract_mesh(), *map(_mesh_of, arrays)
    return next(filter(_is_typed, meshes), NO_MESH)


def _spec_of(aval: Any) -> Spec:
    spec = tuple(aval.sharding.spec)
    return spec + (None,) * (aval.ndim - len(spec))


def _varying(avals: Sequence[Any]) -> frozenset:
    """The axes of a `shard_map` along which any of these differ."""
    return frozenset().union(*(aval.manual_axis_type.varying for aval in avals))


def _is_special(node: Any) -> bool:
    return type(node) in (dict, defaultdict) or BESIDE in getattr(node, "__dict__", ())


def _flattened(tree: Any) -> tuple[list[Any], Callable[[Iterator[Any]], Any]]:
    """The leaves, and a function that builds such a tree from others. Unlike JAX's, this keeps what
    is held `BESIDE`, and sorts no dictionary, since labels need not be comparable."""
    parts, structure = jax.tree.flatten(tree, is_leaf=_is_special)
    leaves, builders = [], []
    for part in parts:
        found, builder = _flattened_special(part) if _is_special(part) else ([part], next)
        leaves += found
        builders.append(builder)
    return leaves, lambda new: structure.unflatten([build(new) for build in builders])


def _flattened_special(node: Any) -> tuple[list[Any], Callable[[Iterator[Any]], Any]]:
    if isinstance(node, dict):
        keys, (leaves, build_values) = list(node), _flattened(list(node.values()))
        return leaves, lambda new: dict(zip(keys, build_values(new), strict=True))
    leaves, structure = jax.tree.flatten((node, getattr(node, BESIDE)))

    def build(new: Iterator[Any]) -> Any:
        copy, beside = structure.unflatten(islice(new, structure.num_leaves))
        object.__setattr__(copy, BESIDE, beside)
        return copy

    return leaves, build


def _arrays_in(tree: Any) -> list[Any]:
    """Every plain call pays for this, so it takes JAX's quick way wherever that works."""
    try:
        leaves = jax.tree.leaves(tree)
    except (TypeError, ValueError):  # the keys of a dictionary cannot be sorted
        leaves = _flattened(tree)[0]
    return [x for x in leaves if in_jax(x)]


def _across(function: Callable[..., Any], arguments: tuple, options: dict, mesh: Any) -> Any:
    """The call, with the caller's types outside it and plain ones inside."""
    leaves, build = _flattened((arguments, options))
    is_staged = is_traced(leaves) or is_staging()
    leaves = list(map(_without_mesh, leaves))
    places = [k for k, x in enumerate(leaves) if _crosses(x)]
    operands = [leaves[k] for k in places]
    leaves = replaced(leaves, places, [None] * len(places))

    def flat(*arrays: Any) -> tuple[list[Any], Any]:
        arguments, options = build(iter(replaced(leaves, places, arrays)))
        results, form = _flattened(function(*arguments, **options))
        moving = [k for k, x in enumerate(results) if _is_result(x, is_staged)]
        constants = replaced(results, moving, [None] * len(moving))
        return [results[k] for k in moving], (constants, moving, form)

    if is_staged:
        program, captured, (constants, moving, form) = _traced(flat, operands)
        operands = _varying_alike([*operands, *captured])
        specs = tuple(_inherited(x.shape, operands) for x in program.results)
        results = _sealed_p.bind(*operands, program=program, mesh=mesh, specs=specs)
    else:
        with _off_mesh():
            results, (constants, moving, form) = flat(*map(_automatic, operands))
        results = _explicit(results, [_inherited(x.shape, operands) for x in results], operands)
    return form(iter(replaced(constants, moving, results)))


def _crosses(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and (is_traced(leaf) or _is_typed(_mesh_of(leaf)))


def _is_result(leaf: Any, is_staged: bool) -> bool:
    return is_traced(leaf) if is_staged else isinstance(leaf, jax.Array)


def _without_mesh(leaf: Any) -> Any:
    """An array that `set_mesh` has merely replicated stays a constant, which checks can read."""
    if not _crosses(leaf) or is_traced(leaf) or not leaf.is_fully_replicated:
        return leaf
    if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        return leaf
    with jax.ensure_compile_time_eval(), plain_conventions():
        return jax.device_put(np.asarray(leaf))


def _inherited(shape: tuple[int, ...], operands: Sequence[Any]) -> Spec:
    """A result is sharded as an operand of its rank is, along the leading axes that they share."""
    for aval in map(jax.typeof, operands):
        spec = _spec_of(aval)
        if aval.ndim == len(shape) and any(spec):
            shared = [aval.shape[: k + 1] == shape[: k + 1] for k in range(len(shape))]
            if any(kept := tuple(x if ok else None for x, ok in zip(spec, shared, strict=True))):
                return kept
    return (None,) * len(shape)


def _varying_alike(operands: Sequence[Any]) -> list[Any]:
    """The transpose of this cast sums the gradient of a shared operand over the devices."""
    axes = _varying([jax.typeof(x) for x in operands])
    missing = (tuple(axes - _varying([jax.typeof(x)])) for x in operands)
    return [
        lax.pcast(x, names, to="varying") if names else x
        for x, names in zip(operands, missing, strict=True)
    ]


# Concrete arrays need no seal. They move to the same devices under automatic axes, and back.


@contextmanager
def _off_mesh() -> Iterator[None]:
    with ExitStack() as stack:
        if not jax.sharding.get_mesh().empty:
            stack.enter_context(jax.set_mesh(None))
        stack.enter_context(plain_conventions())
        yield


def _automatic(array: Any) -> Any:
    if not _crosses(array):
        return array
    mesh = array.sharding.mesh
    automatic = Mesh(mesh.devices, mesh.axis_names, (AxisType.Auto,) * len(mesh.axis_names))
    return jax.device_put(array, NamedSharding(automatic, array.sharding.spec))


def _explicit(results: Sequence[Any], specs: Sequence[Spec], operands: Sequence[Any]) -> list[Any]:
    mesh = next((x.sharding.mesh for x in operands if _crosses(x)), None)
    if mesh is None:
        return list(results)
    shardings = [NamedSharding(mesh, PartitionSpec(*spec)) for spec in specs]
    return jax.device_put(list(results), shardings)


@dataclass(frozen=True, eq=False)
class _Program:
    """A traced function of plain types. The tracers that it captured are its last arguments."""

    jaxpr: Any
    constants: list[Any] = field(repr=False)
    captured: list[int] = field(repr=False)

    def __call__(self, *operands: Any) -> list[Any]:
        count = len(self.jaxpr.invars)
        constants = replaced(self.constants, self.captured, operands[count:])
        return eval_jaxpr(self.jaxpr, constants, *operands[:count])

    # With these two, code that walks a program can see into this one as into a closed jaxpr.
    @property
    def eqns(self) -> list[Any]:
        return self.jaxpr.eqns

    @property
    def consts(self) -> list[Any]:
        return [x for x in self.constants if x is not None]

    @property
    def results(self) -> list[Any]:
        return [x.aval for x in self.jaxpr.outvars]

    def reached_from(self, places: Sequence[int]) -> list[int]:
        """The results that may depend on the operands in these places."""
        inputs = [*self.jaxpr.invars, *(self.jaxpr.constvars[k] for k in self.captured)]
        reached = {inputs[k] for k in places}

        def is_reached(atom: Any) -> bool:
            return not isinstance(atom, Literal) and atom in reached

        for equation in self.eqns:
            if any(map(is_reached, equation.invars)):
                reached.update(equation.outvars)
        return [k for k, atom in enumerate(self.jaxpr.outvars) if is_reached(atom)]


def _plain(aval: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(aval.shape, aval.dtype, weak_type=aval.weak_type)


def _traced(
    function: Callable[..., tuple[list[Any], Any]], operands: Sequence[Any]
) -> tuple[_Program, list[Any], Any]:
    """The function gives its results, and a note for the caller that holds no tracer. This gives
    its program, the tracers that it captured, and that note."""
    notes = []

    def results(*arrays: Any) -> list[Any]:
        found, note = function(*arrays)
        notes.append(note)
        return found

    try:
        with plain_conventions():
            closed = jax.make_jaxpr(results)(*(_plain(jax.typeof(x)) for x in operands))
    except AssertionError as error:  # how JAX refuses a varying value where there is no mesh
        if any(isinstance(x, ManualAxisType) for x in error.args):
            raise InputError(HIDDEN_VARIATION) from error
        raise
    places = [k for k, x in enumerate(closed.consts) if is_traced(x)]
    captured = [closed.consts[k] for k in places]
    if _varying([*map(jax.typeof, captured), *closed.out_avals]):
        raise InputError(HIDDEN_VARIATION)
    constants = replaced(list(map(_without_mesh, closed.consts)), places, [None] * len(places))
    return _Program(closed.jaxpr, constants, places), captured, notes[0]


# `program` has plain types. The results get `specs` on `mesh`, and vary as the operands all do.
_sealed_p = Primitive("sealed")
_sealed_p.multiple_results = True


def _types(*avals: Any, program: _Program, mesh: Any, specs: Sequence[Spec]) -> tuple:
    varying = ManualAxisType(varying=_varying(avals))
    results = [
        ShapedArray(
            x.shape,
            x.dtype,
            x.weak_type,
            sharding=NamedSharding(mesh, PartitionSpec(*spec)),
            manual_axis_type=varying,
        )
        for x, spec in zip(program.results, specs, strict=True)
    ]
    return results, program.jaxpr.effects


def _evaluate(*operands: Any, program: _Program, mesh: Any, specs: Sequence[Spec]) -> list[Any]:
    if mesh.empty:
        with plain_conventions():
            return program(*operands)
    # Run step by step, the inner `jit`s would each go back to the mesh that they were traced in.
    with jax.disable_jit(False):
        bind = functools.partial(_sealed_p.bind, program=program, mesh=mesh, specs=specs)
        return jax.jit(bind)(*operands)


def _lower(context: Any, *operands: Any, program: _Program, **_: Any) -> Any:
    """The compiler carries the sharding of the operands through the program."""
    with plain_conventions():
        inputs = [ShapedArray(x.shape, x.dtype, x.weak_type) for x in context.avals_in]
        plain = context.replace(avals_in=inputs, avals_out=program.results)
        results = mlir.lower_fun(program, multiple_results=True)(plain, *operands)
    if plain.tokens_out is not None:
        context.set_tokens_out(plain.tokens_out)
    return results


def _differentiate(
    primals: Sequence[Any], tangents: Sequence[Any], *, program: _Program, mesh: Any, specs: Any
) -> tuple[list[Any], list[Any]]:
    """Two sealed operations: one for the results and the residuals, and one that is linear."""
    varying = [k for k, x in enumerate(tangents) if not isinstance(x, ad.Zero)]
    varying = [k for k in varying if jnp.issubdtype(jax.typeof(primals[k]).dtype, jnp.inexact)]
    smooth = [k for k, x in enumerate(program.results) if jnp.issubdtype(x.dtype, jnp.inexact)]

    def forward(*arrays: Any) -> tuple[list[Any], _Program]:
        def of_varying(*some: Any) -> tuple[list[Any], list[Any]]:
            results = program(*replaced(arrays, varying, some))
            return [results[k] for k in smooth], results

        point = [arrays[k] for k in varying]
        _, push, results = jax.linearize(of_varying, *point, has_aux=True)
        linear, residuals, _ = _traced(lambda *changes: (push(*changes), None), point)
        return [*results, *residuals], linear

    first, _, linear = _traced(forward, primals)
    count = len(specs)
    kept = tuple(_inherited(x.shape, primals) for x in first.results[count:])
    found = _sealed_p.bind(*primals, program=first, mesh=mesh, specs=specs + kept)
    operands = [*(tangents[k] for k in varying), *found[count:]]
    changes = _sealed_p.bind(
        *operands, program=linear, mesh=mesh, specs=tuple(specs[k] for k in smooth)
    )
    # What does not vary keeps a symbolic zero, which the rules that follow rely on.
    moved = linear.reached_from(range(len(varying)))
    zeros = [ad.Zero(jax.typeof(x).to_tangent_aval()) for x in found[:count]]
    return found[:count], replaced(zeros, [smooth[k] for k in moved], [changes[k] for k in moved])


def _transpose(
    cotangents: Sequence[Any], *operands: Any, program: _Program, mesh: Any, **_: Any
) -> list[Any]:
    used = [k for k, x in enumerate(cotangents) if not isinstance(x, ad.Zero)]
    linear = [k for k, x in enumerate(operands) if ad.is_undefined_primal(x)]
    held = [k for k in range(len(operands)) if k not in linear]
    avals, nothing = [operands[k].aval for k in linear], [None] * len(operands)
    if not used:
        return nothing

    def backward(*arrays: Any) -> tuple[list[Any], None]:
        def of_linear(*some: Any) -> list[Any]:
            results = program(*replaced(nothing, held + linear, [*arrays[: len(held)], *some]))
            return [results[k] for k in used]

        pull = jax.linear_transpose(of_linear, *map(_plain, avals))
        return list(pull(list(arrays[len(held) :]))), None

    inputs = [*(operands[k] for k in held), *(cotangents[k] for k in used)]
    specs = tuple(map(_spec_of, avals))
    pulled = _sealed_p.bind(*inputs, program=_traced(backward, inputs)[0], mesh=mesh, specs=specs)
    return replaced(nothing, linear, pulled)


def _batch(
    operands: Sequence[Any], axes: Sequence[int | None], *, program: _Program, mesh: Any, specs: Any
) -> tuple[list[Any], list[int | None]]:
    batched = {k: axis for k, axis in enumerate(axes) if axis is not None}
    reached = program.reached_from(list(batched))
    out_axes = [0 if k in reached else None for k in range(len(specs))]
    shards = (_spec_of(jax.typeof(operands[k]))[axis] for k, axis in batched.items())
    shard = next(filter(None, shards), None)
    over_batch = jax.vmap(lambda *arrays: program(*arrays), tuple(axes), out_axes)
    results = _sealed_p.bind(
        *operands,
        program=_traced(lambda *arrays: (over_batch(*arrays), None), operands)[0],
        mesh=_typed_mesh(operands) if mesh.empty else mesh,
        specs=tuple((shard, *x) if k in reached else x for k, x in enumerate(specs)),
    )
    return results, out_axes


_sealed_p.def_impl(_evaluate)
_sealed_p.def_effectful_abstract_eval(_types)
mlir.register_lowering(_sealed_p, _lower, cacheable=False)
ad.primitive_jvps[_sealed_p] = _differentiate
ad.primitive_transposes[_sealed_p] = _transpose
batching.primitive_batchers[_sealed_p] = _batch
