"""Separate compilation: a kernel calls a large function by its name, as a C program would.

Left to itself, numba copies every function that a kernel calls into that kernel, and optimises and assembles the copy
again. In a chain of eight calls the innermost is then compiled eight times. Only small functions gain by that, as only
they are inlined.

So a kernel's machine code is in pieces: its own, and one for each large function that it calls, directly or not.
"""

from collections.abc import Iterable
from typing import Any
from weakref import WeakKeyDictionary

from llvmlite import binding
from numba.core import compiler
from numba.core.codegen import JITCodeLibrary

from metasim.numerics.memory import FUNCTIONS, memory_code

_MOST_LINES_TO_INLINE = 300  # of optimised LLVM code

Library = Any  # numba's record of one function's code
_pieces: WeakKeyDictionary[Library, tuple[bytes, ...]] = WeakKeyDictionary()  # that a caller of each library needs
_in_memory: set[bytes] = set()


class _Library(JITCodeLibrary):
    def finalize(self) -> None:
        """Our code for memory comes first, and so takes the place of numba's counting of references."""
        module = self._final_module
        module.link_in(binding.parse_assembly(memory_code(module.triple, module.data_layout)))
        super().finalize()

    def _optimize_final_module(self) -> None:
        super()._optimize_final_module()
        for function in self._final_module.functions:
            if function.name in FUNCTIONS and not function.is_declaration:
                function.linkage = "internal"  # so that other code in the process keeps numba's


class Compiler(compiler.Compiler):
    """numba's usual steps, with our library."""

    def compile_extra(self, function: Any) -> Any:
        self.state.library = _Library(self.state.targetctx.codegen(), function.__qualname__)
        self.state.library.enable_object_caching()
        return super().compile_extra(function)


def _nothing() -> binding.ModuleRef:
    return binding.parse_assembly("")


def is_large(library: Library, function_name: str) -> bool:
    return str(library.get_function(function_name)).count("\n") > _MOST_LINES_TO_INLINE


def pieces_called_by(library: Library) -> tuple[bytes, ...]:
    """Return the machine code that a newly compiled library needs beside its own, with each callee before its
    callers."""
    return tuple(dict.fromkeys(piece for callee in library._linking_libraries for piece in _pieces.get(callee, ())))


def load(pieces: Iterable[bytes], codegen: Any) -> None:
    """Put the pieces into memory, where the next library will find their functions."""
    for piece in pieces:
        if piece not in _in_memory:
            codegen.unserialize_library(("piece", "object", (piece, _nothing().as_bitcode())))
            _in_memory.add(piece)


def offer(library: Library, called: tuple[bytes, ...], machine_code: bytes | None) -> None:
    """Prepare a library for its callers. With its `machine_code` they call it by name, and without, they copy it."""
    _pieces[library] = called
    if machine_code is not None:
        _pieces[library] = (*called, machine_code)
        _in_memory.add(machine_code)
        library._shared_module = _nothing()  # which is what numba copies
