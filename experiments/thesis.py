"""Samer's thesis: connected matchings beside the published optima, with 60 s each (quick: 10)."""

from pathlib import Path
from typing import Any

import lagjax
from experiments import published, timing
from experiments.timing import Row


def row(folder: Path, name: str, paper: dict[str, Any], seconds: float) -> Row:
    result = lagjax.solve(published.find(folder, name), time_limit=seconds)
    ours = f"{result.lower_bound:.2f}", result.status, result.seconds
    return name, f"{paper['optimum']:.2f}", paper["seconds"], *ours


if __name__ == "__main__":
    given = timing.parser(__doc__, instances=True, quick=True).parse_args()
    rows = published.table("wcm").items()
    timing.print_rows(
        ("instance", "published", "Gurobi s", "ours", "status", "s"),
        (row(given.instances, *each, 10 if given.quick else 60) for each in rows),
    )
