"""The memory of the arrays that kernels make. Left to numba, it would take a third of a small fit's time.

References are counted without atomic instructions. numba makes a count for each array that Python passes in, and hands
on those that a kernel returns, so no two threads share one while a kernel runs.

The memory of a small array goes on a list of spares when a kernel is done with it, and the next array of about that
size takes it from there. Each piece of machine code has lists of its own, which Python's global lock protects.
"""

import sysconfig
from functools import cache

from llvmlite import ir

ALLOCATE = "metasim_allocate"
_RAISE, _LOWER = "NRT_incref", "NRT_decref"  # numba's names, as are the next two
_NEW, _FREE = "NRT_MemInfo_alloc_aligned", "NRT_MemInfo_call_dtor"
FUNCTIONS = (ALLOCATE, _RAISE, _LOWER)

_ALIGNMENT = 64  # bytes, as vector instructions like. No spare is smaller
_LARGEST_SPARE = 0 if sysconfig.get_config_var("Py_GIL_DISABLED") else 2**15  # bytes
_N_LISTS = 16  # list k has the spares of 2^k bytes

_WORD, _ADDRESS = ir.IntType(64), ir.IntType(8).as_pointer()
_NULL = _ADDRESS(None)
_OF_RECORD = ir.FunctionType(ir.VoidType(), [_ADDRESS])
ALLOCATE_TYPE = ir.FunctionType(_ADDRESS, [_WORD])
# The words that begin numba's record of an array's memory. It has no use for the third unless there is a destructor,
# so that one names the list where the record belongs. A spare names the next one in its first word.
_COUNT, _DESTRUCTOR, _LIST = range(3)
_NEXT_SPARE = _COUNT


def _field(builder: ir.IRBuilder, record: ir.Value, word: int, kind: ir.Type) -> ir.Value:
    return builder.gep(builder.bitcast(record, kind.as_pointer()), [_WORD(word)])


def _begin(module: ir.Module, kind: ir.FunctionType, name: str) -> tuple[ir.IRBuilder, ir.Argument]:
    """Return the builder of a new function, and its one argument."""
    function = ir.Function(module, kind, name)
    function.linkage = "linkonce_odr"
    function.attributes.add("noinline")  # or numba could not remove the changes of a count that cancel out
    return ir.IRBuilder(function.append_basic_block()), function.args[0]


def _define_allocate(module: ir.Module) -> None:
    """It takes a number of bytes, and returns a record with a count of 1, or null if there is no such memory."""
    new = ir.Function(module, ir.FunctionType(_ADDRESS, [_WORD, ir.IntType(32)]), _NEW)
    lists = ir.GlobalVariable(module, ir.ArrayType(_ADDRESS, _N_LISTS), "metasim_spares")
    lists.linkage, lists.initializer = "internal", lists.value_type(None)
    builder, n_bytes = _begin(module, ALLOCATE_TYPE, ALLOCATE)
    alignment = ir.IntType(32)(_ALIGNMENT)
    with builder.if_then(builder.icmp_unsigned(">=", n_bytes, _WORD(_LARGEST_SPARE))):
        builder.ret(builder.call(new, [n_bytes, alignment]))

    n_leading_zeros = builder.ctlz(builder.or_(n_bytes, _WORD(_ALIGNMENT - 1)), ir.IntType(1)(1))
    power = builder.sub(_WORD(_WORD.width), n_leading_zeros)  # the lowest of 2 that exceeds the bytes
    its_list = builder.gep(lists, [_WORD(0), power])
    spare = builder.load(its_list)
    with builder.if_then(builder.icmp_unsigned("!=", spare, _NULL), likely=True):
        builder.store(builder.load(_field(builder, spare, _NEXT_SPARE, _ADDRESS)), its_list)
        builder.store(_WORD(1), _field(builder, spare, _COUNT, _WORD))
        builder.ret(spare)

    record = builder.call(new, [builder.shl(_WORD(1), power), alignment])
    with builder.if_then(builder.icmp_unsigned("!=", record, _NULL)):
        builder.store(its_list, _field(builder, record, _LIST, its_list.type))
    builder.ret(record)


def _release(builder: ir.IRBuilder, record: ir.Value) -> None:
    """Put a record on its list, or free it if it has none."""
    its_list = builder.load(_field(builder, record, _LIST, _ADDRESS.as_pointer()))
    is_plain = builder.icmp_unsigned("==", builder.load(_field(builder, record, _DESTRUCTOR, _ADDRESS)), _NULL)
    has_list = builder.and_(is_plain, builder.icmp_unsigned("!=", its_list, its_list.type(None)))
    with builder.if_else(has_list) as (with_list, without):
        with with_list:
            builder.store(builder.load(its_list), _field(builder, record, _NEXT_SPARE, _ADDRESS))
            builder.store(record, its_list)
        with without:
            builder.call(ir.Function(builder.module, _OF_RECORD, _FREE), [record])


def _define_counting(module: ir.Module, name: str, change: int) -> None:
    builder, record = _begin(module, _OF_RECORD, name)
    with builder.if_then(builder.icmp_unsigned("!=", record, _NULL), likely=True):
        place = _field(builder, record, _COUNT, _WORD)
        count = builder.add(builder.load(place), _WORD(change))
        builder.store(count, place)
        if change < 0:
            with builder.if_then(builder.icmp_unsigned("==", count, _WORD(0))):
                _release(builder, record)
    builder.ret_void()


@cache
def memory_code(triple: str, data_layout: str) -> str:
    """Return the LLVM code of the `FUNCTIONS`."""
    module = ir.Module()
    module.triple, module.data_layout = triple, data_layout
    _define_allocate(module)
    _define_counting(module, _RAISE, 1)
    _define_counting(module, _LOWER, -1)
    return str(module)
