"""Solve the connected matchings of Samer's thesis, with 60 s each, or 10 s in the quick mode."""

from pathlib import Path
from typing import Any

import lagjax
from experiments import published, timing
from experiments.timing import Row


def row(folder: Path, name: str, paper: dict[str, Any], seconds: float) -> Row:
    result = lagjax.solve(published.find(folder, name), time_limit=seconds)
    cells = f"{result.lower_bound:.2f}", result.status, result.seconds
    return name, f"{paper['optimum']:.2f}", paper["seconds"], *cells


if __name__ == "__main__":
    options = timing.parser(__doc__, instances=True, quick=True).parse_args()
    rows = published.table("wcm").items()
    timing.print_rows(
        ("instance", "published", "Gurobi, s", "lagjax", "status", "s"),
        (row(options.instances, *each, 10 if options.quick else 60) for each in rows),
    )
