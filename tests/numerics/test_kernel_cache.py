"""The compile cache, which must never fail a fit, and what compiling does to the rest of the process."""

import errno
import multiprocessing
import os
import re
import subprocess
import sys
import time
from pathlib import Path

import numba
import numpy as np
import pytest
from conftest import REFERENCE
from numpy.random import Generator

import metasim
from metasim.errors import MachineFault
from metasim.expressions import streams as stream_module
from metasim.generate.streams import streams
from metasim.numerics import bulk_counts, bulk_draws, jit, kernel_cache
from metasim.numerics.codes import parents
from metasim.numerics.compiling import _start_assistant, compiling
from metasim.numerics.gaussian import fit_gaussian
from metasim.numerics.signatures import needed_for, signature_of


def double(x):
    return 2 * x


def total(values):
    result = 0.0
    for i in range(len(values)):
        result += values[i]
    return result


def is_compiled(argument=21):
    """Call a kernel as a new process would, and return whether it had to be compiled."""
    calls = []
    with compiling(lambda *counts: calls.append(counts), n_processors=1):
        assert jit.kernel(double)(argument) == 2 * argument
    return bool(calls)


@pytest.fixture
def cache(tmp_path, monkeypatch):
    jit._check_compiler()
    monkeypatch.setattr(os, "environ", os.environ | {"METASIM_CACHE": str(tmp_path / "cache")})
    return tmp_path / "cache"


def flip_a_bit(content):
    middle = len(content) // 2
    return content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]


@pytest.mark.parametrize("damage", [lambda content: content[:100], lambda content: b"", flip_a_bit])
def test_a_damaged_file_heals(cache, damage):
    assert (is_compiled(), is_compiled()) == (True, False)
    (file,) = cache.glob("*/*.kernel")
    file.write_bytes(damage(file.read_bytes()))
    assert (is_compiled(), is_compiled()) == (True, False)


@pytest.mark.parametrize("is_all_full", [False, True])
def test_a_full_cache_is_read_and_otherwise_done_without(cache, monkeypatch, is_all_full):
    assert is_compiled(21)
    write_bytes = Path.write_bytes

    def over_quota(path, content):
        write_bytes(path, content[:10])
        if is_all_full or cache in path.parents:
            raise OSError(errno.EDQUOT, "Disk quota exceeded")
        write_bytes(path, content)

    monkeypatch.setattr(Path, "write_bytes", over_quota)
    assert (is_compiled(21), is_compiled(0.5), is_compiled(0.5)) == (False, True, is_all_full)
    assert not list(cache.glob("*/*.draft"))


def test_each_kind_of_processor_compiles_once(cache, monkeypatch):
    compiled = []
    for processor in ("login", "node", "login", "node"):
        monkeypatch.setattr(kernel_cache, "_processor", lambda processor=processor: processor)
        compiled.append(is_compiled())
    assert compiled == [True, True, False, False]


def test_only_kernels_that_are_long_unused_are_removed(cache):
    assert is_compiled()
    (in_use,) = cache.glob("*/*.kernel")
    old = ["0123456789abcdef/dense-1/numerics/a.nbc", "0123456789abcdef/lock", f"{in_use.parent.name}/old.kernel"]
    foreign = ["mine/a.nbc", "fedcba9876543210/notes.txt", "b.kernel"]
    for path in (cache / name for name in old + foreign):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
    (cache / "aaaaaaaaaaaaaaaa").symlink_to(cache / "mine")
    for path in (in_use, *(cache / name for name in old + foreign)):
        os.utime(path, (time.time() - 40 * 86_400,) * 2)
    assert not is_compiled()
    kernel_cache.remove_unused.cache_clear()
    assert is_compiled(0.5)
    assert in_use.exists() and all((cache / name).exists() for name in foreign)
    assert not any((cache / name).exists() for name in [*old, "0123456789abcdef"])


def pooled_estimate(shift, empty_cache):
    table = {"y": [shift + 0.1, shift + 0.3], "se": [1.0, 1.0]}
    estimate = metasim.fit(table, "aggregate", formula="y ~ 1", se="se").term("Intercept")["estimate"]
    os.environ["METASIM_CACHE"] = str(empty_cache)
    is_compiled()
    return estimate


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="needs fork")
def test_a_forked_pool_can_compile_and_fit(tmp_path):
    is_compiled()  # so that the parent has used the cache
    with multiprocessing.get_context("fork").Pool(2) as pool:
        estimates = pool.starmap_async(pooled_estimate, [(0, tmp_path), (1, tmp_path)]).get(100)
    assert estimates == pytest.approx([0.2, 1.2]) and list(tmp_path.glob("*/*.kernel"))


def test_other_code_is_compiled_as_if_metasim_were_not_there(cache):
    def n_additions(decorator):
        function = decorator(total)
        function(np.ones(3))
        return len(re.findall(r"= fadd ", function.inspect_llvm(function.signatures[0])))

    ours = n_additions(jit.kernel)
    assert n_additions(numba.njit(fastmath={"reassoc", "contract"})) > ours  # as LLVM unrolls it


def test_a_compiler_that_fails_the_check_compiles_nothing(cache, monkeypatch):
    monkeypatch.setattr(jit._Compiler, "is_checked", False)
    monkeypatch.setattr(jit, "_probe", lambda *arguments: None)
    for _ in range(2):
        with pytest.raises(MachineFault, match="install another version"):
            is_compiled()
    assert not list(cache.glob("*/*.kernel"))


def test_numpy_draws_if_the_compiled_loops_no_longer_match_it(monkeypatch):
    def draws():
        stream_module._matches_numpy.cache_clear()
        many, bounds = streams(b"key", "test", range(40)), np.arange(41)
        return many.standard(Generator.standard_normal, bounds), many.counts(Generator.poisson, bounds, 3.0)

    normal, counts = draws()
    assert counts is not None
    assert all(map(stream_module._matches_numpy, [Generator.standard_normal, Generator.random, Generator.binomial]))
    monkeypatch.setattr(bulk_draws, "fill", lambda *arguments: arguments[-1].fill(0.0))
    monkeypatch.setattr(bulk_counts, "_poissons", lambda *arguments: arguments[-2].fill(3.0))
    try:
        again, counts = draws()
    finally:
        stream_module._matches_numpy.cache_clear()
    assert np.array_equal(again, normal) and counts is None


def test_only_code_and_what_it_imports_outdate_a_kernel(tmp_path, monkeypatch):
    monkeypatch.setattr(kernel_cache, "__file__", str(tmp_path / "kernel_cache.py"))

    def digest(outer, inner="LIMIT = 1", other="LIMIT = 1"):
        for name, text in [
            ("outer", f"from metasim.numerics.inner import LIMIT\n{outer}"),
            ("inner", inner),
            ("other", other),
        ]:
            (tmp_path / f"{name}.py").write_text(text)
        kernel_cache._digest_of.cache_clear()
        return kernel_cache._digest_of(tmp_path / "outer.py")

    first = digest('mark = "#1"')
    assert first == digest('"""A docstring."""\n\nmark = "#1"  # a comment') == digest('mark = "#1"', other="LIMIT = 2")
    assert first not in (digest('mark = "#2"'), digest('mark = "#1"', inner="LIMIT = 2"))


def test_assistants_compile_what_a_mixed_model_calls(people):
    """They go by the annotations, so one that is wrong would have them compile what nobody needs."""
    metasim.fit(people, "mixed", formula="y ~ trt + (1 + trt | study)")
    ahead = [function for function in needed_for(fit_gaussian) if signature_of(function)]
    assert len(ahead) > 20
    assert [function.__name__ for function in ahead if not function._cache.has(signature_of(function))] == []


def test_an_assistant_fills_the_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("METASIM_CACHE", str(tmp_path))
    assistant = _start_assistant()
    try:
        assistant.stdin.write(b"metasim.numerics.codes.parents\n")
        deadline = time.monotonic() + 120
        while not parents._cache.has(signature_of(parents)):
            assert time.monotonic() < deadline and assistant.poll() is None
            time.sleep(0.1)
    finally:
        assistant.stdin.close()
    assert assistant.wait(60) == 0


def test_kernels_free_their_arrays():
    counted = (
        "import pandas, metasim; from numba.core.runtime import rtsys; import gc\n"
        f"data = pandas.read_csv({str(REFERENCE / 'people.csv')!r})\n"
        "def held():\n"
        "    metasim.fit(data, 'mixed', formula='event ~ trt + (1 + trt | study)', family='binomial').to_dict()\n"
        "    gc.collect(); counts = rtsys.get_allocation_stats()\n"
        "    return counts.mi_alloc - counts.mi_free, counts.mi_alloc\n"
        "first, second = held(), held(); assert first[0] == second[0] and second[1] > first[1] + 100, (first, second)"
    )
    subprocess.run([sys.executable, "-c", counted], env=os.environ | {"NUMBA_NRT_STATS": "1"}, check=True)
