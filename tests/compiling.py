"""Makes compiling cheap, for the tests and the processes that they start. Import it before JAX.

Nearly every test compiles far longer than it runs. scripts/check_install.py tries users' options.
"""

import atexit
import importlib.metadata
import os
import tempfile

_XLA_FLAGS = [
    "--xla_backend_optimization_level=0",
    "--xla_llvm_disable_expensive_passes=true",
    # The other workers have the other cores.
    "--xla_cpu_parallel_codegen_split_count=1",
    "--xla_cpu_multi_thread_eigen=false",
]
# XLA aborts on a flag that it does not know, and later versions lack this one.
if importlib.metadata.version("jaxlib").startswith("0.10."):
    _XLA_FLAGS.append("--xla_cpu_use_fusion_emitters=false")

# The first process makes an empty cache, for the fused engine's code and for XLA's. Its workers and
# their commands inherit it. .ci/run names one, so that its two runs of the tests share it too.
if "JAXCHAIN_TEST_CACHE" not in os.environ:
    _folder = tempfile.TemporaryDirectory()
    atexit.register(_folder.cleanup)
    os.environ["JAXCHAIN_TEST_CACHE"] = _folder.name
os.environ["JAXCHAIN_CACHE"] = os.path.join(os.environ["JAXCHAIN_TEST_CACHE"], "fused")
os.environ["JAX_COMPILATION_CACHE_DIR"] = os.path.join(os.environ["JAXCHAIN_TEST_CACHE"], "xla")
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"

os.environ.setdefault("XLA_FLAGS", " ".join(_XLA_FLAGS))
# One thread for XLA: it spends more on sharing a small program out than on running it.
os.environ.setdefault("PJRT_NPROC", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
