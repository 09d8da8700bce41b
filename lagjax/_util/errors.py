"""The error for anything a user can put right."""


class InputError(ValueError):
    """A file, an instance or an option is invalid. The message names the cause.

    >>> try:
    ...     lagjax.DegreeTree([(0, 0)], [1], limits=2)
    ... except lagjax.InputError as error:
    ...     "is a loop" in str(error)
    True
    """


class RowError(InputError):
    """One row of an instance's table is invalid; a reader turns the row into a line number."""

    def __init__(self, table: str, row: int, cause: str) -> None:
        super().__init__(table, row, cause)
        self.table = table
        self.row = row
        self.cause = cause

    def __str__(self) -> str:
        return f"{self.table}[{self.row}]: {self.cause}"


def describe(error: Exception) -> str:
    """One line for a result's `message`."""
    text = str(error).strip().partition("\n")[0]
    return text if isinstance(error, InputError) else f"{type(error).__name__}: {text}"
