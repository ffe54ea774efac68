"""Arrays for compiled code: the names of their types, and quick ways to make them.

numba compiles `np.empty`, `np.zeros` and `np.full` as three functions for every number of axes and type of entry.
Their namesakes here are written straight into the function that calls them, and take their memory from `memory.py`.
"""

from collections.abc import Callable, Sequence
from typing import Annotated, Any, SupportsIndex

import numpy as np
from numba.core import cgutils, types
from numba.core.types.containers import BaseTuple, UniTuple
from numba.core.types.misc import VarArg, unliteral
from numba.extending import intrinsic, lower_builtin, type_callable

from metasim.numerics.memory import ALLOCATE, ALLOCATE_TYPE

# Each is contiguous, with that type of entry and number of axes. `signatures.py` reads them.
Vector = Annotated[np.ndarray, np.float64, 1]
Matrix = Annotated[np.ndarray, np.float64, 2]
Cube = Annotated[np.ndarray, np.float64, 3]
Integers = Annotated[np.ndarray, np.int64, 1]
IntegerMatrix = Annotated[np.ndarray, np.int64, 2]
IntegerCube = Annotated[np.ndarray, np.int64, 3]
Flags = Annotated[np.ndarray, np.bool_, 1]

Shape = SupportsIndex | tuple[SupportsIndex, ...]

RECORD_TYPES: dict[type, np.dtype] = {}


def record_type(named_tuple: Any) -> np.dtype:
    """Return the type of records of whole numbers with a named tuple's fields. That stands for one in annotations.
    Compiled code reads a field as `records[i].field`, and Python as `records["field"][i]`."""
    RECORD_TYPES[named_tuple] = np.dtype([(field, np.int64) for field in named_tuple._fields], align=True)
    return RECORD_TYPES[named_tuple]


def empty(shape: Shape, dtype: Any = np.float64) -> np.ndarray:
    return np.empty(shape, dtype)


def zeros(shape: Shape, dtype: Any = np.float64) -> np.ndarray:
    return np.zeros(shape, dtype)


def full(shape: Shape, value: float) -> np.ndarray:
    return np.full(shape, value)


def copy_of(array: np.ndarray) -> np.ndarray:
    """Compiled code takes only a contiguous array."""
    return array.copy()


def _array_type(shape: types.Type, entry: Any) -> types.Array:
    return types.Array(entry, len(shape) if isinstance(shape, BaseTuple) else 1, "C")


@type_callable(empty)
@type_callable(zeros)
def _type_of_blank(_: object) -> Callable[..., types.Array]:
    return lambda shape, dtype=None: _array_type(shape, types.float64 if dtype is None else dtype.dtype)


@type_callable(full)
def _type_of_full(_: object) -> Callable[..., types.Array]:
    return lambda shape, value: _array_type(shape, unliteral(value))


@type_callable(copy_of)
def _type_of_copy(_: object) -> Callable[..., types.Array | None]:
    return lambda array: types.Array(array.dtype, array.ndim, "C") if array.layout == "C" else None


def _array_at(
    context: Any, builder: Any, kind: types.Array, data: Any, lengths: Sequence[Any], owner: Any = None
) -> Any:
    """Return the code for a contiguous array over `data`. `owner` counts the references to that, if anything does."""
    item_size = context.get_constant(types.intp, context.get_abi_sizeof(context.get_data_type(kind.dtype)))
    strides = [item_size]
    for length in reversed(lengths[1:]):
        strides.insert(0, builder.mul(strides[0], length))
    array = context.make_array(kind)(context, builder)
    context.populate_array(array, data=data, shape=lengths, strides=strides, itemsize=item_size, meminfo=owner)
    return array._getvalue()


def _allocate(
    context: Any, builder: Any, kind: types.Array, shape_type: types.Type, shape: Any, zeroed: bool = False
) -> Any:
    """Return the code for a new array. A negative length asks for more memory than there is."""
    given = [(shape, shape_type)]
    if isinstance(shape_type, BaseTuple):
        given = list(zip(cgutils.unpack_tuple(builder, shape), shape_type, strict=True))
    lengths = [context.cast(builder, length, its_type, types.intp) for length, its_type in given]
    entry = context.get_data_type(kind.dtype)
    n_bytes = context.get_constant(types.intp, context.get_abi_sizeof(entry))
    for length in lengths:
        n_bytes = builder.mul(n_bytes, length)
    is_negative = builder.icmp_signed("<", n_bytes, n_bytes.type(0))
    n_bytes = builder.select(is_negative, n_bytes.type(types.intp.maxval), n_bytes)
    allocate = cgutils.get_or_insert_function(builder.module, ALLOCATE_TYPE, ALLOCATE)
    owner = builder.call(allocate, [n_bytes])
    cgutils.guard_memory_error(context, builder, owner, "there is not enough memory for an array")
    data = context.nrt.meminfo_data(builder, owner)
    if zeroed:
        cgutils.memset(builder, data, n_bytes, 0)
    return _array_at(context, builder, kind, builder.bitcast(data, entry.as_pointer()), lengths, owner)


@lower_builtin(empty, VarArg(types.Any))
def _compiled_empty(context: Any, builder: Any, signature: Any, arguments: Sequence[Any]) -> Any:
    return _allocate(context, builder, signature.return_type, signature.args[0], arguments[0])


@lower_builtin(zeros, VarArg(types.Any))
def _compiled_zeros(context: Any, builder: Any, signature: Any, arguments: Sequence[Any]) -> Any:
    return _allocate(context, builder, signature.return_type, signature.args[0], arguments[0], zeroed=True)


@lower_builtin(full, types.Any, types.Any)
def _compiled_full(context: Any, builder: Any, signature: Any, arguments: Sequence[Any]) -> Any:
    shape, value = arguments
    result = _allocate(context, builder, signature.return_type, signature.args[0], shape)
    array = context.make_array(signature.return_type)(context, builder, result)
    with cgutils.for_range(builder, array.nitems) as loop:
        context.pack_value(builder, signature.return_type.dtype, value, builder.gep(array.data, [loop.index]))
    return result


@lower_builtin(copy_of, types.Array)
def _compiled_copy(context: Any, builder: Any, signature: Any, arguments: Sequence[Any]) -> Any:
    kind = signature.return_type
    original = context.make_array(signature.args[0])(context, builder, arguments[0])
    result = _allocate(context, builder, kind, UniTuple(types.intp, kind.ndim), original.shape)
    array = context.make_array(kind)(context, builder, result)
    cgutils.raw_memcpy(builder, array.data, original.data, original.nitems, original.itemsize)
    return result


@intrinsic
def view(_: object, buffer: types.Array, start: types.Integer, shape: UniTuple) -> tuple[object, object]:
    """For compiled code: `buffer` from `start`, in that shape. Unlike `reshape` it checks nothing, and it holds no
    reference: `buffer` must be an argument of a function that is no stage, or be used again after the view's last
    use."""
    kind = types.Array(types.float64, len(shape), "C")

    def generate(context: Any, builder: Any, signature: object, arguments: Sequence[Any]) -> Any:
        whole, offset, lengths = arguments
        data = builder.gep(context.make_array(buffer)(context, builder, whole).data, [offset])
        return _array_at(context, builder, kind, data, cgutils.unpack_tuple(builder, lengths))

    return kind(buffer, start, shape), generate


def _on_stack(items: UniTuple, n_axes: int) -> tuple[object, object]:
    """Return the signature and the code of an array whose every axis is as long as a tuple."""
    kind, length = types.Array(types.float64, n_axes, "C"), len(items)

    def generate(context: Any, builder: Any, signature: object, arguments: object) -> Any:
        data = cgutils.alloca_once(builder, context.get_data_type(types.float64), size=length**n_axes)
        return _array_at(context, builder, kind, data, [context.get_constant(types.intp, length)] * n_axes)

    return kind(items), generate


@intrinsic
def small_vector(_: object, items: UniTuple) -> tuple[object, object]:
    """For compiled code: a vector with an entry for each item of a tuple. It lies on the stack, where the compiler can
    keep it in registers, so only a stage may return it."""
    return _on_stack(items, 1)


@intrinsic
def small_matrix(_: object, items: UniTuple) -> tuple[object, object]:
    """The same for a square matrix."""
    return _on_stack(items, 2)
