import atexit
import gc
import os
import shutil
import signal
import tempfile
from importlib.metadata import version
from pathlib import Path

import pytest

# The tests count devices and compare bits, and each worker would take most of a card's memory.
os.environ["JAX_PLATFORMS"] = "cpu"
os.environ.setdefault("JAX_NUM_CPU_DEVICES", "4")
os.environ.setdefault("MPLBACKEND", "Agg")
# Compiling takes most of the suite's time. Workers share what they compile, for this run only.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    os.environ["JAX_COMPILATION_CACHE_DIR"] = cache = tempfile.mkdtemp(prefix="jaxrare-tests-")
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.2"
    atexit.register(shutil.rmtree, cache, ignore_errors=True)
# The older code generator of this XLA compiles a third faster, and LLVM's lowest level without its
# dearest passes a third again. With both cores busy, a module compiles sooner in one piece. The
# notebooks run on the defaults.
if version("jaxlib").startswith("0.10."):
    flags = [
        "--xla_cpu_use_fusion_emitters=false",
        "--xla_backend_optimization_level=1",
        "--xla_llvm_disable_expensive_passes=true",
        "--xla_backend_extra_options=xla_cpu_disable_slp_vectorizer,xla_cpu_disable_loop_unrolling",
        "--xla_cpu_parallel_codegen_split_count=1",
    ]
    os.environ.setdefault("XLA_FLAGS", " ".join(flags))
os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
# The workers' heaps grow to gigabytes, which huge pages serve faster.
os.environ.setdefault("GLIBC_TUNABLES", "glibc.malloc.hugetlb=1")
# A shell's background job inherits an ignored SIGINT, and some tests press Ctrl-C.
signal.signal(signal.SIGINT, signal.default_int_handler)


def pytest_configure(config):
    worker = getattr(config, "workerinput", None)
    # With cores of its own, a worker's XLA does not hand work to threads that must wait for one.
    if worker and hasattr(os, "sched_setaffinity"):
        rank, workers = int(worker["workerid"][2:]), worker["workercount"]
        cores = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, cores[rank % workers :: workers] or cores)
        # Nor does a thread that wakes to look for work push aside the one that has some.
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    config.option.loadscopereorder = False  # xdist would start the files with few, long tests last.
    # In pyproject.toml this filter would import JAX before the settings above are made.
    config.addinivalue_line("filterwarnings", "error::jaxrare.UntrustedWarning")
    config.addinivalue_line("markers", "brief: in LONG_RUNS, but quicker without the optimiser")
    from tests import compiling

    compiling.keep_less_with_each_program()
    compiling.leave_single_operations_plain()


def pytest_sessionfinish(session):
    """A worker would take ten seconds more to collect and free what JAX has cached."""
    if hasattr(session.config, "workerinput"):
        gc.freeze()
        atexit.register(os._exit, 0)


# These spend their time in running programs. The other tests spend it in compiling them, which
# takes half as long without LLVM's optimiser.
LONG_RUNS = (
    *(f"{name}/" for name in ("counting", "experiments", "integrals", "questions", "walks")),
    "truncations/",
    "surrogates/",
    "released/test_files.py::test_a_checkpoint_resumes[v3-surrogate",
    "released/test_files.py::test_a_log",
    "test_docs.py::test_examples_run[simulators",
    "runtime/test_devices.py::test_probability",
    "runtime/test_devices.py::test_the_work",
    "runtime/test_devices.py::test_a_count",
    "runtime/test_driver.py::test_stopping",
    "test_cli.py::test_demo",
)


def _runs_briefly(item):
    long = item.nodeid.startswith(tuple(f"tests/{name}" for name in LONG_RUNS))
    return not (long or "markov" in item.nodeid) or item.get_closest_marker("brief") is not None


def pytest_collection_modifyitems(items):
    """Long runs go first, or they would reuse the slow programs of the others.

    The runtime's large files come early among the rest, so that the workers end together.
    """
    items.sort(key=lambda item: (_runs_briefly(item), item.path.parent.name != "runtime"))


def pytest_runtest_setup(item):
    import jax

    plain = _runs_briefly(item)
    jax.config.update("jax_disable_most_optimizations", plain)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(plain)


@pytest.fixture
def satlib():
    folder = Path(__file__).parents[1] / "shared" / "data" / "satlib"
    if not folder.is_dir():
        pytest.skip("the SATLIB formulas are not beside the checkout")
    return folder
