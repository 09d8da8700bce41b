"""The default method on the mstcc instances that were open in 2022, as a campaign.

Each bound that, rounded up, beats the best published one is checked by `lagjax.verify`. The
campaign and its certificates stay in the work folder, so a second call resumes it.
"""

import json
import math
from pathlib import Path

import lagjax
from experiments import published, timing
from experiments.timing import Row


def campaign(instances: Path, work: Path, seconds: float) -> Path:
    rows = published.table("mstcc")
    paths = [published.find(instances, name) for name in rows if rows[name]["status"] == "open"]
    work.mkdir(exist_ok=True)
    listed = json.dumps([str(path.resolve()) for path in paths])
    settings = f"instances = {listed}\ntime_limit = {seconds}\ncertificates = 'certificates'\n"
    (work / "records.toml").write_text(settings)
    return work / "records.toml"


def row(record: dict, work: Path) -> Row:
    before = published.table("mstcc")[record["instance"]]["best_lower"]
    infeasible = record["status"] == "infeasible"
    bound = math.inf if infeasible else math.ceil(record["lower_bound"])
    note = ""
    if bound > math.ceil(before):
        lagjax.verify(record["path"], work / "certificates" / record["certificate"])
        note = "record, verified"
    shown = "infeasible" if infeasible else bound
    return record["instance"], f"{before:g}", shown, record["method"], record["seconds"], note


if __name__ == "__main__":
    parser = timing.parser(__doc__, instances=True)
    parser.add_argument("work", type=Path, help="a folder for the results")
    parser.add_argument("--seconds", type=float, default=60)
    parser.add_argument("--threads", type=int)
    given = parser.parse_args()
    path = campaign(given.instances, given.work, given.seconds)
    records = lagjax.run(path, threads=given.threads)
    header = "instance", "published", "lagjax", "method", "s", ""
    timing.print_rows(header, (row(record, given.work) for record in records))
