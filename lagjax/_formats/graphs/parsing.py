"""networkx's parsers, with one kind of error."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from lagjax._util.errors import InputError


@contextmanager
def parsing(path: Path, name: str) -> Iterator[None]:
    """networkx lets all kinds of errors through."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="networkx")
            yield
    except Exception as error:
        cause = str(error).partition("\n")[0][:100]
        raise InputError(f"{path}: not valid {name}: {cause}") from None
