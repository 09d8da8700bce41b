"""Seconds for whole commands, with an empty compilation cache and with a warm one."""

import tempfile
from pathlib import Path

from experiments import timing

EXAMPLES = Path(__file__).parent.parent / "examples"


def row(*arguments: str) -> tuple[str, float, float]:
    with tempfile.TemporaryDirectory() as cache:
        cold, *warm = (timing.command(cache, *arguments, folder=EXAMPLES) for _ in range(4))
    return f"`lagjax {' '.join(arguments)}`", cold, min(warm)


if __name__ == "__main__":
    timing.parser(__doc__).parse_args()
    commands = [("--help",), *(("bound", path.name) for path in sorted(EXAMPLES.iterdir()))]
    timing.print_rows(("command", "cold", "warm"), (row(*command) for command in commands))
