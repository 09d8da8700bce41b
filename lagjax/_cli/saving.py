"""A file for each result, written as soon as the result is there."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Self

from lagjax._util.errors import InputError
from lagjax._util.writing import check_writable

if TYPE_CHECKING:
    from lagjax._api.result import Result


@dataclass(frozen=True)
class Saver:
    paths: list[Path]
    write: Callable[["Result", Path], None]

    @classmethod
    def for_solutions(cls, target: Path | None, sources: list[Path]) -> Self | None:
        def write(result: "Result", path: Path) -> None:
            if result.solution is not None:
                result.save(path)

        return cls(_paths(target, sources, ".json"), write) if target else None

    @classmethod
    def for_certificates(cls, target: Path | None, sources: list[Path]) -> Self | None:
        def write(result: "Result", path: Path) -> None:
            if result._proved is not None or result.status == "infeasible":
                result.save_certificate(path)

        return cls(_paths(target, sources, ".npz"), write) if target else None


def _paths(target: Path, sources: list[Path], suffix: str) -> list[Path]:
    from lagjax._formats import instance_name

    paths = [target]
    if len(sources) > 1 or target.is_dir():
        paths = [target / f"{instance_name(source)}{suffix}" for source in sources]
        if len(set(paths)) < len(paths):
            raise InputError(f"two instances have the same name, so they cannot share {target}")
        try:
            target.mkdir(exist_ok=True)
        except OSError:
            raise InputError(
                f"{target}: several instances need a folder, and this is none"
            ) from None
    for path, source in zip(paths, sources, strict=True):
        check_writable(path)
        if path.resolve() == source.resolve():
            raise InputError(f"{path}: that would overwrite the instance")
    return paths
