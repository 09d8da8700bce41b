"""Time a campaign or a search on one Dask worker and on two, each on its own core (Linux)."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

from distributed import Client, LocalCluster

import lagjax
from experiments import published, timing

CAMPAIGN = """
instances = ["{folder}/qmstp/n02*"]
methods = ["rlt"]
rules = ["momentum:tolerance=0,size=0.3,1,3,cycle=50,100,200"]
iterations = 3000
"""


SEARCH = "n020d100C100c001Q100q001s-3i1"


def campaign(instances: Path, client: Client) -> float:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "campaign.toml")
        path.write_text(CAMPAIGN.format(folder=instances.resolve()))
        return timing.seconds(lambda: lagjax.run(path, scheduler=client))


def search(instances: Path, client: Client) -> float:
    """Time one search, after a short one that lets the workers compile."""
    problem = lagjax.read(published.find(instances, SEARCH))
    lagjax.solve(problem, scheduler=client, nodes=100)
    result = lagjax.solve(problem, scheduler=client, certificate=True)
    assert result.status == "optimal"
    return result.seconds


def seconds(work: Callable[[Path, Client], float], instances: Path, workers: int) -> float:
    with ExitStack() as stack:
        cluster = LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0")
        client = stack.enter_context(Client(stack.enter_context(cluster)))
        for core in sorted(os.sched_getaffinity(0))[:workers]:
            command = ["taskset", "-c", str(core), sys.executable, "-m", "dask", "worker"]
            command += [cluster.scheduler_address, "--nthreads=1", "--no-nanny", "--no-dashboard"]
            command += ["--host=127.0.0.1", "--dashboard-address=127.0.0.1:0"]
            stack.callback(subprocess.Popen(command, stderr=subprocess.DEVNULL).kill)
        client.wait_for_workers(workers, timeout=60)
        return work(instances, client)


if __name__ == "__main__":
    parser = timing.parser(__doc__, instances=True)
    parser.add_argument("--search", action="store_true", help="time one search, not the campaign")
    options = parser.parse_args()
    work = search if options.search else campaign
    # This run stores the compiled programs. Without it, only the one worker would compile.
    seconds(work, options.instances, 2)
    one = seconds(work, options.instances, 1)
    two = seconds(work, options.instances, 2)
    timing.print_rows(("one worker, s", "two workers, s", "ratio"), [(one, two, one / two)])
