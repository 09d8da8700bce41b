"""Run the command line, as `python -m lagjax`."""

from lagjax._cli import main

main()
