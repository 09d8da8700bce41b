"""One campaign on one Dask worker and on two, each held to a core of its own (Linux)."""

import os
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

from distributed import Client, LocalCluster

import lagjax
from experiments import timing

CAMPAIGN = """
instances = ["{folder}/qmstp/n02*"]
methods = ["rlt"]
rules = ["momentum:tolerance=0,size=0.3,1,3,cycle=50,100,200"]
iterations = 3000
"""


def seconds(instances: Path, workers: int) -> float:
    with ExitStack() as stack:
        path = Path(stack.enter_context(tempfile.TemporaryDirectory()), "campaign.toml")
        path.write_text(CAMPAIGN.format(folder=instances.resolve()))
        cluster = LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0")
        client = stack.enter_context(Client(stack.enter_context(cluster)))
        for core in sorted(os.sched_getaffinity(0))[:workers]:
            command = ["taskset", "-c", str(core), sys.executable, "-m", "dask", "worker"]
            command += [cluster.scheduler_address, "--nthreads=1", "--no-nanny", "--no-dashboard"]
            command += ["--host=127.0.0.1", "--dashboard-address=127.0.0.1:0"]
            stack.callback(subprocess.Popen(command, stderr=subprocess.DEVNULL).kill)
        client.wait_for_workers(workers, timeout=60)
        return timing.seconds(lambda: lagjax.run(path, scheduler=client))


if __name__ == "__main__":
    folder = timing.parser(__doc__, instances=True).parse_args().instances
    one = seconds(folder, 1)
    two = seconds(folder, 2)
    timing.print_rows(("one worker s", "two workers s", "ratio"), [(one, two, one / two)])
