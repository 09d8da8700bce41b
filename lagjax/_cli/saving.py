"""Write a command's files, which are either refused before the run or never lost after it."""

import os
import tempfile
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from lagjax._cli.output import complain
from lagjax._util.errors import InputError, failed
from lagjax._util.writing import (
    Input,
    as_folder,
    check_unread,
    check_writable,
    file_in,
    identity,
    one_file_each,
)

if TYPE_CHECKING:
    from lagjax._api.request import Request
    from lagjax._api.result import Result
    from lagjax._api.scenarios import Scenarios


class Outputs:
    """Outputs are the files that `bound` or `solve` writes, checked against all that it reads."""

    def __init__(
        self,
        requests: Sequence["Request"],
        *,
        solutions: Path | None = None,
        certificates: Path | None = None,
        checkpoints: Path | None = None,
        plot: Path | None = None,
    ) -> None:
        from lagjax._proofs.solution_files import check_ending

        self.solutions = _for_each(solutions, requests, ".json")
        self.certificates = _for_each(certificates, requests, ".npz")
        self.checkpoints = _for_each(checkpoints, requests, ".checkpoint")
        self.plot = plot
        for path in self.solutions[:1]:
            check_ending(path)

    def checked(self, requests: list["Request"]) -> list["Request"]:
        """Refuse an output that would replace an input or another output.

        A single instance is read first, since only its reader knows all its files and layers. The
        requests that are returned hold that problem, so that it is read only once.
        """
        from lagjax._api.request import with_problem
        from lagjax._problems import Problem
        from lagjax._proofs.solution_files import check_saving, files_of

        others = {
            "--certificate": self.certificates,
            "--checkpoint": [*self.checkpoints, *(Path(f"{p}.steps") for p in self.checkpoints)],
            "--plot": [self.plot] if self.plot else [],
        }
        if not (self.solutions or any(others.values())):
            return requests
        if len(requests) == 1:
            requests = [with_problem(requests[0])]
        inputs = [each for request in requests for each in request.inputs]
        solutions = [file for path in self.solutions for file in files_of(path)]
        check_apart({"--output": solutions, **others})
        check_unread([file for files in others.values() for file in files], inputs)
        if isinstance(problem := requests[0].source, Problem) and self.solutions:
            check_saving(problem, self.solutions[0])
        elif len(requests) > 1:
            check_unread(solutions, inputs)

        # A run may improve the file that it starts from, but no other output may replace that.
        if isinstance(start := requests[0].warm_start, Path):
            kinds = {"--output": solutions, **others}
            del kinds["--output" if requests[0].solve else "--certificate"]
            check_unread([file for files in kinds.values() for file in files], [Input(start)])
        return requests

    def save(self, index: int, result: "Result") -> bool:
        """Save one instance's solution and certificate. Tell whether both went as asked."""
        solution = self.solutions[index] if self.solutions else None
        return _save(result, solution, self.certificates[index] if self.certificates else None)


class ScenarioOutputs:
    """Outputs for `--costs` are folders, with a file for each scenario."""

    def __init__(
        self,
        scenarios: "Scenarios",
        *,
        solutions: Path | None = None,
        certificates: Path | None = None,
        plot: Path | None = None,
    ) -> None:
        self.solutions = solutions and as_folder(solutions)
        self.certificates = certificates and as_folder(certificates)
        problem = scenarios.problem
        check_unread([plot] if plot else [], problem._inputs)
        for folder, suffix in (self.solutions, ".json"), (self.certificates, ".npz"):
            if folder:
                names = map(problem._scenario_name, range(len(scenarios.costs)))
                paths = (file_in(folder, name, suffix) for name in names)
                check_writable(file_in(folder, problem._scenario_name(0), suffix))
                check_unread(paths, problem._inputs)

    def save(self, result: "Result") -> bool:
        """Save one scenario's solution and certificate. Tell whether both went as asked."""
        solution = self.solutions and file_in(self.solutions, result.instance, ".json")
        certificate = self.certificates and file_in(self.certificates, result.instance, ".npz")
        return _save(result, solution, certificate)


def _save(result: "Result", solution: Path | None, certificate: Path | None) -> bool:
    """Save a result's solution and certificate, and tell whether each save succeeded."""
    outcomes = []
    if solution and result.solution is not None:
        with warnings.catch_warnings():
            # The user has heard that already.
            warnings.filterwarnings("ignore", ".*so it will hold JSON")
            outcomes.append(save_or_rescue(result.save, solution, ".json"))
    if certificate and (result._proved is not None or result.status == "infeasible"):
        outcomes.append(save_or_rescue(result.save_certificate, certificate, ".npz"))
    return all(outcomes)


def _for_each(target: Path | None, requests: Sequence["Request"], suffix: str) -> list[Path]:
    """Name an output file for each request, and check now that each can be written."""
    if target is None:
        return []
    paths = one_file_each(target, [request.name for request in requests], suffix)
    for path in paths:
        check_writable(path)
    return paths


def check_apart(targets: Mapping[str, Sequence[Path]]) -> None:
    """Refuse two options that would write to one file."""
    writers: dict[object, str] = {}
    for option, paths in targets.items():
        for path in paths:
            if (other := writers.setdefault(identity(path), option)) != option:
                raise InputError(f"{path}: {other} and {option} cannot both write to it")


def save_or_rescue(save: Callable[[Path], None], path: Path, plain_suffix: str) -> bool:
    """Save at `path`, and tell whether that worked.

    If it does not, what was computed goes to a new file in the plain format: beside `path` if it
    can, or else in the temporary folder.
    """
    try:
        save(path)
    except Exception as error:
        cause = failed(str(path), error)
        complain(cause if isinstance(error, InputError) else f"{path}: {cause}")
    else:
        return True
    for folder in path.parent, None:
        with suppress(Exception):
            complain(f"saved it as {_saved_anew(save, path.stem, plain_suffix, folder)} instead")
            break
    return False


def _saved_anew(save: Callable[[Path], None], stem: str, suffix: str, folder: Path | None) -> str:
    """Save under a new, unique name in the folder, and return that name."""
    handle, name = tempfile.mkstemp(suffix, f"{stem[:100]}-", folder)
    os.close(handle)
    try:
        save(Path(name))
    except BaseException:
        os.unlink(name)
        raise
    return name
