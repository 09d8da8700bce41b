"""A file for each result, written as soon as the result is there."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Self

from lagjax._util.errors import InputError
from lagjax._util.writing import check_writable, one_file_each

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

    paths = one_file_each(target, list(map(instance_name, sources)), suffix)
    for path, source in zip(paths, sources, strict=True):
        check_writable(path)
        if path.resolve() == source.resolve():
            raise InputError(f"{path}: that would overwrite the instance")
    return paths


def check_apart(targets: dict[str, Path | None]) -> None:
    """Two options may share a folder, but not a file."""
    seen: dict[Path, str] = {}
    for name, path in targets.items():
        if path and not path.is_dir() and seen.setdefault(path.resolve(), name) != name:
            raise InputError(f"{path}: {seen[path.resolve()]} and {name} cannot both write to it")
