"""Run the default method on the mstcc instances that were open in 2022, as a campaign.

Every certificate is checked by `lagjax.verify`, and so is each tree in `experiments/trees_found`.
The campaign and its certificates stay in the work folder, so a second call resumes it.
"""

import json
import math
import re
from pathlib import Path

import lagjax
from experiments import published, timing
from experiments.timing import Row

TREES = Path(__file__).with_name("trees_found")


def campaign(instances: Path, work: Path, seconds: float, only: str) -> Path:
    rows = published.table("mstcc")
    names = [name for name in rows if rows[name]["status"] == "open" and re.search(only, name)]
    paths = [published.find(instances, name) for name in names]
    work.mkdir(exist_ok=True)
    listed = json.dumps([str(path.resolve()) for path in paths])
    settings = f"instances = {listed}\ntime_limit = {seconds}\ncertificates = 'certificates'\n"
    (work / "records.toml").write_text(settings)
    return work / "records.toml"


def best_tree(path: str, name: str) -> float | None:
    """Return the cost of the tree that the project keeps for this instance, if it keeps one."""
    kept = TREES / f"{name}.csv"
    return lagjax.verify(path, kept)["upper_bound"] if kept.exists() else None


def row(record: dict, work: Path) -> Row:
    name = record["instance"]
    before = published.table("mstcc")[name]
    proved = lagjax.verify(record["path"], work / "certificates" / record["certificate"])
    infeasible = proved["status"] == "infeasible"
    bound = math.inf if proved["lower_bound"] is None else math.ceil(proved["lower_bound"])
    tree = best_tree(record["path"], name)
    notes = ["higher"] if bound > math.ceil(before["best_lower"]) else []
    if infeasible or bound == min(tree or math.inf, before["best_upper"] or math.inf):
        notes.append("closed")
    shown = "infeasible" if infeasible else bound
    trees = (f"{cost:g}" if cost else "" for cost in (before["best_upper"], tree))
    return name, f"{before['best_lower']:g}", shown, record["seconds"], *trees, ", ".join(notes)


if __name__ == "__main__":
    parser = timing.parser(__doc__, instances=True)
    parser.add_argument("work", type=Path, help="a folder for the results")
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--threads", type=int)
    parser.add_argument("--only", default="", help="a pattern for the instances' names")
    options = parser.parse_args()
    path = campaign(options.instances, options.work, options.seconds, options.only)
    records = lagjax.run(path, threads=options.threads)
    header = "instance", "published bound", "our bound", "s", "published tree", "our tree", "note"
    timing.print_rows(header, (row(record, options.work) for record in records))
