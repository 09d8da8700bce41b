"""`--verbose`, which every command takes."""

import inspect
import logging
from collections.abc import Callable
from functools import wraps
from typing import Annotated

from lagjax._cli.options import option
from lagjax._util.display import printable
from lagjax._util.log import logger

_HELP = "Log each step, and each failure's traceback, to standard error."
Verbose = Annotated[bool, option(_HELP, None, "--verbose", "-v")]


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        """Messages hold users' names, which must not drive a terminal."""
        return "\n".join(map(printable, super().format(record).split("\n")))


def log_steps(wanted: bool) -> None:
    if wanted and logger.level != logging.INFO:
        handler = logging.StreamHandler()
        handler.setFormatter(_Formatter("%(asctime)s lagjax: %(message)s", "%H:%M:%S"))
        logger.addHandler(handler)
        logger.setLevel(logging.INFO)
        logger.propagate = False


def with_verbose(command: Callable[..., None]) -> Callable[..., None]:
    @wraps(command)
    def verbose_command(*, verbose: bool, **given: object) -> None:
        log_steps(verbose)
        command(**given)

    keyword = inspect.Parameter.KEYWORD_ONLY
    flag = inspect.Parameter("verbose", keyword, default=False, annotation=Verbose)
    parameters = [*inspect.signature(command).parameters.values(), flag]
    vars(verbose_command)["__signature__"] = inspect.Signature(parameters)
    verbose_command.__annotations__ = {each.name: each.annotation for each in parameters}
    return verbose_command
