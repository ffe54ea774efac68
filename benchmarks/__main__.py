"""python benchmarks [NAME ...]: runs those named, or all. Exits 1 on a miss."""

import os
import sys

import counts
import dependence
import indirect
import many_parts
import measuring
import mixed_models
import networks
import papers
import peers
import plugins
import publication_bias
import scaling
import stopping
import survival
from threadpoolctl import threadpool_limits

os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # which adds seconds to the start of every process
modules = (
    mixed_models,
    peers,
    counts,
    dependence,
    networks,
    indirect,
    publication_bias,
    survival,
    plugins,
    scaling,
    many_parts,
    stopping,
    papers,
)
known = {benchmark.__name__: benchmark for module in modules for benchmark in module.BENCHMARKS}
if unknown := set(sys.argv[1:]) - known.keys():
    sys.exit(f"no benchmark is named {min(unknown)}; there are {', '.join(known)}")
with threadpool_limits(1):
    for name in sys.argv[1:] or known:
        known[name]()
sys.exit(not all(measuring.verdicts))
