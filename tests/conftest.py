import os
import signal
import subprocess
import sys
import threading
from contextlib import ExitStack, contextmanager
from pathlib import Path

import jax
import pytest
from hypothesis import HealthCheck, settings

from lagjax._cli.cache import own_store
from lagjax._runtime import workers

os.environ["MPLBACKEND"] = "agg"
# Most of the tests' time is compilation, which these halve. XLA aborts on a flag that it has lost.
USUAL_FLAGS = os.environ.setdefault("LAGJAX_USUAL_FLAGS", os.environ.get("XLA_FLAGS", ""))
if jax.__version__.startswith("0.10."):
    QUICK = "--xla_backend_optimization_level=1 --xla_cpu_use_fusion_emitters=false"
    os.environ["XLA_FLAGS"] = f"{USUAL_FLAGS} {QUICK} --xla_llvm_disable_expensive_passes=true"
# lagjax's threads lift these two for a user's own code. Here they stay on, so that ours is checked.
for name, strictest in (("numpy_dtype_promotion", "strict"), ("numpy_rank_promotion", "raise")):
    os.environ[f"JAX_{name.upper()}"] = strictest
    jax.config.update(f"jax_{name}", strictest)
    del workers._SETTINGS[name]
# A shell's background job inherits an ignored Ctrl-C, and the tests of Ctrl-C would never end.
if threading.current_thread() is threading.main_thread():
    signal.signal(signal.SIGINT, signal.default_int_handler)
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

ROOT = Path(__file__).parent.parent


@pytest.fixture(scope="session")
def instances():
    folder = os.environ.get("LAGJAX_INSTANCES")
    if not folder:
        pytest.skip("set LAGJAX_INSTANCES to the folder of benchmark files")
    return Path(folder)


@pytest.fixture(scope="session", autouse=True)
def environment(tmp_path_factory):
    """For child processes. All of this run's processes share a compilation cache of its own."""
    base = tmp_path_factory.getbasetemp()
    cache = base.parent if "PYTEST_XDIST_WORKER" in os.environ else base
    jax.config.update("jax_compilation_cache_dir", str(own_store(cache).folder))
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
    """A scheduler on loopback, and two worker processes in a folder of their own."""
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
