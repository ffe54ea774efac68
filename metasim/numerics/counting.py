"""Counts of the references to an array, without atomic instructions, which would take a fifth of a small fit's time.

numba makes a count for each array that Python passes in, and hands on those that a kernel returns. So no two threads
share one while a kernel runs.
"""

from functools import cache

from llvmlite import ir

RAISE, LOWER, _FREE = "NRT_incref", "NRT_decref", "NRT_MemInfo_call_dtor"  # numba's names
_COUNT = ir.IntType(64)  # the first field of numba's record of an array's memory
_OF_RECORD = ir.FunctionType(ir.VoidType(), [ir.IntType(8).as_pointer()])


def _define(module: ir.Module, name: str, change: int) -> None:
    function = ir.Function(module, _OF_RECORD, name)
    function.linkage = "linkonce_odr"
    function.attributes.add("noinline")  # or numba could not remove the calls that cancel out
    builder, (record,) = ir.IRBuilder(function.append_basic_block()), function.args
    with builder.if_then(builder.icmp_unsigned("!=", record, record.type(None)), likely=True):
        place = builder.bitcast(record, _COUNT.as_pointer())
        count = builder.add(builder.load(place), _COUNT(change))
        builder.store(count, place)
        if change < 0:
            with builder.if_then(builder.icmp_unsigned("==", count, _COUNT(0))):
                builder.call(ir.Function(module, _OF_RECORD, _FREE), [record])
    builder.ret_void()


@cache
def counting_code(triple: str, data_layout: str) -> str:
    """Return the LLVM code of both functions."""
    module = ir.Module()
    module.triple, module.data_layout = triple, data_layout
    _define(module, RAISE, 1)
    _define(module, LOWER, -1)
    return str(module)
