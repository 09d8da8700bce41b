"""Set JAX up for the tests, and offer the fixtures that they share."""

import gc
import logging
import os
import signal
import subprocess
import sys
import threading
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

import jax
import pytest
import scipy.linalg  # noqa: F401  (so that lagjax finds its BLAS, whichever test comes first)
from hypothesis import HealthCheck, settings

from lagjax._bounds.methods import BOUNDS
from lagjax._runtime import workers
from lagjax._runtime.cache import own_store
from lagjax._runtime.lanes import Lanes
from subproblems._xla import ahead_of_time
from subproblems.compilation import use_store
from tests.sampling import IS_THOROUGH, is_usual, sample

os.environ["MPLBACKEND"] = "agg"
# Each core has a worker of pytest's, whose BLAS threads and collections would only cost time.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
gc.set_threshold(500_000)
# Or else each child process would compile all of lagjax's source again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
# Most of the tests' time is compilation, which these cut. XLA aborts on a flag that it has lost.
USUAL_FLAGS = os.environ.setdefault("LAGJAX_USUAL_FLAGS", os.environ.get("XLA_FLAGS", ""))
if jax.__version__.startswith("0.10."):
    QUICK = "--xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false"
    os.environ["XLA_FLAGS"] = f"{USUAL_FLAGS} {QUICK} --xla_llvm_disable_expensive_passes=true"
    # Level 0 compiles in half the time of level 1, and runs two to seven times as long.
    ahead_of_time._CPU_OPTIONS["xla_backend_optimization_level"] = sample(0, 1)
# lagjax's threads lift these two for a user's own code. Here they stay on, so that ours is checked.
for name, strictest in (("numpy_dtype_promotion", "strict"), ("numpy_rank_promotion", "raise")):
    os.environ[f"JAX_{name.upper()}"] = strictest
    jax.config.update(f"jax_{name}", strictest)
    del workers._ENVIRONMENT[name]
# A shell's background job inherits an ignored Ctrl-C, and the tests of Ctrl-C would never end.
if threading.current_thread() is threading.main_thread():
    signal.signal(signal.SIGINT, signal.default_int_handler)
    if hasattr(signal, "SIGHUP"):  # A job under `nohup` ignores this one.
        signal.signal(signal.SIGHUP, signal.SIG_DFL)
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

FOUR_DEVICES = os.environ.get("XLA_FLAGS", "") + " --xla_force_host_platform_device_count=4"
on_a_cpu = pytest.mark.skipif(
    jax.default_backend() != "cpu",
    reason="it checks a CPU's lanes, memory or order of sums",
)
ROOT = Path(__file__).parent.parent


def pytest_collection_modifyitems(config, items):
    """Leave out the cases that only the thorough run has."""
    if not IS_THOROUGH:
        config.hook.pytest_deselected(items=[item for item in items if not is_usual(item)])
        items[:] = filter(is_usual, items)


@pytest.fixture
def optimised(monkeypatch):
    """Compile with more effort, for a test whose programs run longer than they compile."""
    if "xla_backend_optimization_level" in ahead_of_time._CPU_OPTIONS:
        monkeypatch.setitem(ahead_of_time._CPU_OPTIONS, "xla_backend_optimization_level", 1)


@pytest.fixture(scope="session")
def instances():
    folder = os.environ.get("LAGJAX_INSTANCES")
    if not folder:
        pytest.skip("set LAGJAX_INSTANCES to the folder of benchmark files")
    return Path(folder)


@pytest.fixture(scope="session")
def cache(tmp_path_factory):
    """Return the folder in which all the processes of this run share their compiled programs."""
    base = tmp_path_factory.getbasetemp()
    return base.parent if "PYTEST_XDIST_WORKER" in os.environ else base


@pytest.fixture(scope="session", autouse=True)
def environment(cache):
    """Use the shared cache, and return the environment in which child processes use it too."""
    use_store(store := own_store(cache))
    jax.config.update("jax_compilation_cache_dir", str(store.folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    return {**os.environ, "XDG_CACHE_HOME": str(cache)}


@pytest.fixture(scope="session")
def python(environment):
    def run(*arguments, cwd=ROOT, **variables):
        command = [sys.executable, *map(str, arguments)]
        env = {**environment, **variables}
        return subprocess.run(
            command, capture_output=True, text=True, cwd=cwd, env=env, timeout=240
        )

    return run


@pytest.fixture(scope="session")
def cli(python):
    return lambda *arguments, **options: python("-m", "lagjax", *arguments, **options)


@pytest.fixture
def unstored(cache):
    """Turn the stored programs off, for a test that counts compilations or changes them."""
    use_store(None)
    yield
    use_store(own_store(cache))


@pytest.fixture
def steps(caplog):
    """Return the log, with the line that lagjax writes for each step of each run."""
    caplog.set_level(logging.INFO, "lagjax")
    return caplog


@pytest.fixture
def chunks(monkeypatch):
    """List the layout and the number of runs of each chunk, since no result shows them."""
    seen = []
    advance = Lanes.advance

    def noting(lanes):
        seen.append((lanes.program.layout, len(lanes.runs)))
        advance(lanes)

    monkeypatch.setattr(Lanes, "advance", noting)
    return seen


@contextmanager
def compilations():
    seen = []

    def listen(event, seconds, **_):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def cluster(tmp_path_factory, environment):
    """Start a scheduler on loopback, and two worker processes in a folder of their own."""
    distributed = pytest.importorskip("distributed")
    loopback = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with ExitStack() as stack:
        scheduler = stack.enter_context(distributed.LocalCluster(n_workers=0, **loopback))
        client = stack.enter_context(distributed.Client(scheduler))
        command = [sys.executable, "-m", "distributed.cli.dask_worker", client.scheduler.address]
        command += ["--nthreads=1", "--no-nanny", "--no-dashboard", "--host=127.0.0.1"]
        command += ["--dashboard-address=127.0.0.1:0"]
        place = {"cwd": tmp_path_factory.mktemp("workers"), "stderr": subprocess.DEVNULL}
        workers = []
        for name in "ab":
            worker = subprocess.Popen([*command, f"--name={name}"], env=environment, **place)
            workers.append(stack.enter_context(worker))
            stack.callback(worker.kill)
        client.wait_for_workers(2, timeout=120)
        yield client, workers


@contextmanager
def tuning():
    """Give a method of `bound` other settings, as in `tuned("cuts", root_iterations=2)`."""
    usual = list(BOUNDS)

    def tune(name, **settings):
        BOUNDS[:] = [replace(each, **settings) if each.name == name else each for each in BOUNDS]

    try:
        yield tune
    finally:
        BOUNDS[:] = usual


@pytest.fixture
def tuned():
    with tuning() as tune:
        yield tune
