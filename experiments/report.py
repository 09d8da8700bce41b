"""Run the benchmarks one after another, and write their tables into the manual.

`python -m experiments.report DIR` runs all the quick ones. Names after DIR choose others, and
`all` chooses every one. Each replaces the text between `<!-- NAME -->` and `<!-- end -->` in
`docs/benchmarks.md` or `docs/records.md`. A benchmark that fails leaves its old tables in place.
Run it on Linux, with nothing else running.
"""

import os
import platform
import re
import shlex
import subprocess
import sys
import tempfile
import time
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

from experiments import chart, timing

ROOT = Path(__file__).parent.parent
PAGES = "benchmarks.md", "records.md"
# A table with more rows than this is folded, so that the page stays easy to skim.
MOST_OPEN_ROWS = 15


class Benchmark(NamedTuple):
    """A module of `experiments` with its arguments, and the number of cores that it may use.

    In the arguments, DIR is the folder of instances, WORK is a folder for files that a second run
    can reuse, and PYTHON is the interpreter that has OptiWindNet.
    """

    arguments: str
    cores: int = 1
    variables: str = ""  # These are settings of the environment, as a shell takes them.

    @property
    def command(self) -> str:
        """Return the shell command, with the three placeholders still in it."""
        pinning = "taskset -c 0" if self.cores == 1 else ""
        parts = self.variables, pinning, f"python -m experiments.{self.arguments}"
        return " ".join(filter(None, parts))


# Each of these takes a few minutes at most.
QUICK = {
    "rlt": Benchmark("rlt DIR"),
    "volume": Benchmark("volume DIR"),
    "functions": Benchmark("functions"),
    "batches": Benchmark("batches"),
    "scenarios": Benchmark("batches --costs"),
    "sweeps": Benchmark("sweeps --quick"),
    "trees": Benchmark("trees", cores=2),
    "exact-batches": Benchmark("exact DIR --only batches"),
    "exact-programs": Benchmark("exact DIR --only programs"),
    "exact-proofs": Benchmark("exact DIR --only proofs"),
    "searches": Benchmark("searches DIR"),
    "first-trees": Benchmark("first_trees"),
    "covers": Benchmark("covers DIR --only race"),
    "tours": Benchmark("classics DIR --only tour"),
    "block-proofs": Benchmark("blocks DIR --only proofs"),
    "routing": Benchmark("sites --only routing"),
    "qmstp-paper": Benchmark("qmstp_paper DIR --quick"),
    "decomposition-paper": Benchmark("decomposition_paper DIR --quick"),
    "branch-and-cut-paper": Benchmark("branch_and_cut_paper DIR --quick"),
    "dcmst-paper": Benchmark("dcmst_paper DIR --quick"),
    "thesis": Benchmark("thesis DIR"),
    "kstab": Benchmark("kstab"),
    "large-networks": Benchmark("mixes --large", cores=2),
    "scaling": Benchmark("scaling", cores=2),
    "startup": Benchmark("startup", cores=2),
    "reading": Benchmark("reading DIR"),
    "launches": Benchmark("launches", cores=2),
}
LONG = {
    "peers": Benchmark("peers DIR", variables="PEERS_SECONDS=10"),
    "mixes": Benchmark("mixes", variables="PEERS_SECONDS=10"),
    "assignments": Benchmark("classics DIR --only gap"),
    "block-generated": Benchmark("blocks DIR --only generated"),
    "miplib": Benchmark("blocks DIR --only miplib"),
    "farms": Benchmark("farms PYTHON WORK/farms"),
    "cables": Benchmark("capacities DIR --only cables"),
    "large-farm": Benchmark("capacities DIR --only large"),
    "routed-trees": Benchmark("sites PYTHON WORK/sites --only trees"),
    "routed-strings": Benchmark("sites PYTHON WORK/sites --only strings"),
    "moving": Benchmark("sites PYTHON WORK/sites --only moving"),
    "ernst": Benchmark("ernst DIR"),
    "defaults": Benchmark(
        "defaults DIR --seconds 10 --only 'z[23]00|12474' --methods cuts lp sdp",
    ),
    "bundle": Benchmark("bundle DIR"),
    "cluster": Benchmark("cluster DIR", cores=2),
    "quadratic-closed": Benchmark(
        "searches DIR --alone --seconds 1800 --only 'n025d0|n025d100C100c001Q010'"
    ),
    "quadratic-open": Benchmark(
        "searches DIR --alone --seconds 300 --only 'n025d100C010|n025d100C100c001Q100'"
    ),
    "conflict-records": Benchmark("records DIR WORK/records --threads 1"),
    "infeasible": Benchmark(
        "records DIR WORK/infeasible --threads 1 --seconds 200 --only '600-3594|1000-9990'"
    ),
}
BENCHMARKS = QUICK | LONG


def machine() -> str:
    """Describe this machine's processor, and the versions that the figures depend on."""
    processor = Path("/proc/cpuinfo").read_text()
    name = re.search(r"^model name\s*: (.*)", processor, re.M)
    vectors = next((kind for kind in ("avx512f", "avx2") if kind in processor.split()), None)
    facts = [
        f"{len(os.sched_getaffinity(0))} cores of {name[1] if name else platform.machine()}",
        *([f"with {vectors.upper()}"] if vectors else []),
        "Python {}.{}".format(*sys.version_info),
        f"JAX {version('jax')}",
        f"PySCIPOpt {version('pyscipopt')}",
    ]
    return f"**The machine:** {', '.join(facts)}."


def block_pattern(name: str) -> re.Pattern[str]:
    """Return a pattern whose one group is the text between a block's two markers."""
    return re.compile(rf"^<!-- {name} -->\n(.*?)^<!-- end -->$", re.M | re.S)


def read_block(docs: Path, name: str) -> str:
    """Return the text of a block, from whichever page has it."""
    for page in PAGES:
        if match := block_pattern(name).search((docs / page).read_text("utf-8")):
            return match[1].strip()
    raise LookupError(f"no page in {docs} has the marker <!-- {name} -->")


def write_block(docs: Path, name: str, text: str) -> None:
    """Replace the text of a block, and leave the rest of its page as it is."""
    for path in (docs / page for page in PAGES):
        page = path.read_text("utf-8")
        if match := block_pattern(name).search(page):
            path.write_text(f"{page[: match.start(1)]}\n{text}\n\n{page[match.end(1) :]}", "utf-8")


def tables_in(output: str) -> list[str]:
    """Pick the Markdown tables out of what a benchmark printed, or out of a block."""
    return [table.strip() for table in re.findall(r"(?:^\|.*\n?)+", output, re.M)]


def folded(table: str) -> str:
    """Hide a long table behind a line that the reader can click."""
    rows = len(table.splitlines()) - 2
    if rows <= MOST_OPEN_ROWS:
        return table
    return f"<details markdown>\n<summary>All {rows} rows</summary>\n\n{table}\n\n</details>"


def measure(benchmark: Benchmark, places: dict[str, str]) -> str | None:
    """Run a benchmark, and return its command and its tables. Return None if it fails."""

    def filled(placeholder: re.Match[str]) -> str:
        return shlex.quote(places[placeholder[0]])

    command = re.sub(rf"\b({'|'.join(places)})\b", filled, benchmark.command)
    run = subprocess.run(command, shell=True, cwd=ROOT, stdout=subprocess.PIPE, text=True)
    tables = tables_in(run.stdout)
    if run.returncode or not tables:
        print(run.stdout, file=sys.stderr)  # The rows before the failure are not lost.
        return None
    return "\n\n".join([f"`{benchmark.command}`", *map(folded, tables)])


def claim_pages(docs: Path, *, afresh: bool) -> None:
    """State this machine on the pages. Refuse to put its figures beside another machine's."""
    if afresh:
        for name, benchmark in BENCHMARKS.items():
            write_block(docs, name, f"`{benchmark.command}` has not been run on this machine.")
        write_block(docs, "machine", machine())
    if (stated := read_block(docs, "machine")) != machine():
        raise SystemExit(
            f"The tables are from another machine.\n  theirs: {stated}\n  this:   {machine()}\n"
            "Give --afresh to clear them all, perhaps in a copy of the folder that --docs names."
        )


def main() -> None:
    """Run the chosen benchmarks, write each one's tables as it ends, and draw the chart."""
    parser = timing.parser(__doc__, instances=True)
    parser.add_argument("names", nargs="*", help=f"all, or some of: {', '.join(BENCHMARKS)}")
    parser.add_argument("--docs", type=Path, default=ROOT / "docs", help="the pages' folder")
    parser.add_argument("--afresh", action="store_true", help="clear all the tables first")
    parser.add_argument("--work", type=Path, help="a folder from which a long run can resume")
    parser.add_argument("--python", default=sys.executable, help="a Python with OptiWindNet")
    options = parser.parse_intermixed_args()
    names = list(BENCHMARKS) if options.names == ["all"] else options.names or list(QUICK)
    if unknown := [name for name in names if name not in BENCHMARKS]:
        parser.error(f"there is no benchmark called {', '.join(unknown)}")
    if not options.instances.is_dir():
        parser.error(f"{options.instances} is not a folder")
    claim_pages(options.docs, afresh=options.afresh)

    failed = []
    with tempfile.TemporaryDirectory() as scratch:
        work = Path(options.work or scratch).absolute()
        work.mkdir(exist_ok=True)
        places = {
            "python": sys.executable,
            "DIR": str(options.instances.absolute()),
            "WORK": str(work),
            "PYTHON": options.python,
        }
        for name in names:
            started = time.perf_counter()
            if text := measure(BENCHMARKS[name], places):
                write_block(options.docs, name, text)
            else:
                failed.append(name)
            print(f"{name}: {time.perf_counter() - started:.0f} s", flush=True)

    tables = {name: tables_in(read_block(options.docs, name)) for name in BENCHMARKS}
    chart.draw(tables, options.docs / "benchmarks.png")
    if failed:
        raise SystemExit(f"These failed, and keep their old tables: {', '.join(failed)}")


if __name__ == "__main__":
    main()
