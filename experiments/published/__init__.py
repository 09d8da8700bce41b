"""Load published results on the public benchmark files, and find those files.

- `mstcc.csv`: Samer and Haugland (2022), Tables 1–5, rounded up and after preprocessing;
  `lp_2015` is from Samer and Urrutia (2015), Table 3; `status` and `best_upper` are as listed in
  the LD-davol repository. `best_lower` is the largest bound in those sources.
- `qmstp.csv`: Pereira, Gendreau and da Cunha (2015), Tables 1 and 3.
- `dcmst.csv`: Andrade and Freitas (2012), Table 1.
- `ernst.csv`: `bestSolutions.txt` in `data/dcmst.zip` of Ernst's Mathprog-ORlib repository.
- `wcm.csv`: the results table of Samer's wcm-branch-and-cut repository, to two decimals.
- `tsplib.csv`, `gap.csv`, `qap.csv`: as listed in the repositories mastqe/tsplib,
  rafaelmartinelli/AssignmentProblems.jl and didoudiaz/QAP-instances. The open rows are old.
- `cables.csv`: the limits on feeders, and the best costs of Fischetti and Pisinger (2018) as the
  report in the repository caerbannogwhite/cables-routing-optimization quotes them.
- `scp.csv`: the best of ten runs of the heuristic in the repository c4v4/cft.

An empty cell is unreported, and "open" means open in that source.
"""

import csv
import re
from pathlib import Path
from typing import Any


def rows(source: str) -> list[dict[str, Any]]:
    """Return the rows of one CSV file, with numbers as floats and empty cells as None."""
    with Path(__file__).with_name(f"{source}.csv").open(newline="") as file:
        listed = list(csv.DictReader(file))
    return [
        {key: text if key == "instance" else _cell(text) for key, text in row.items()}
        for row in listed
    ]


def table(problem: str) -> dict[str, dict[str, Any]]:
    """Return each instance's row, by its name."""
    return {row.pop("instance"): row for row in rows(problem)}


def find(folder: Path, instance: str) -> Path:
    """Find the file of this instance, anywhere below `folder`."""
    for path in sorted([*folder.rglob(f"{instance}.*"), *folder.rglob(instance)]):
        return path
    raise FileNotFoundError(f"{folder} holds no file for {instance}; see docs/instances.md")


def short_name(instance: str) -> str:
    """Name a qmstp file as its paper does, by its vertices, its density and its type of costs."""
    vertices, density, edge_costs, _, pair_costs = map(int, re.findall(r"\d+", instance)[:5])
    kind = 1 + 2 * (edge_costs > 10) + (pair_costs > 10)
    return f"{vertices}, {density}%, CP{kind}"


def _cell(text: str) -> float | str | None:
    try:
        return float(text)
    except ValueError:
        return text or None
