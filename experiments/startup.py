"""Seconds for whole commands, with an empty compilation cache and with a warm one."""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

from experiments import timing

EXAMPLES = Path(__file__).parent.parent / "examples"


def row(*arguments: str) -> tuple[str, float, float]:
    with tempfile.TemporaryDirectory() as cache:

        def run() -> None:
            command = [sys.executable, "-m", "lagjax", *arguments]
            environment = {**os.environ, "XDG_CACHE_HOME": cache}
            subprocess.run(command, cwd=EXAMPLES, env=environment, capture_output=True, check=True)

        return f"`lagjax {' '.join(arguments)}`", timing.seconds(run), timing.fastest(run, 3)


if __name__ == "__main__":
    timing.parser(__doc__).parse_args()
    commands = [("--help",), *(("bound", path.name) for path in sorted(EXAMPLES.iterdir()))]
    timing.print_rows(("command", "cold", "warm"), (row(*command) for command in commands))
