import dataclasses

import pytest

from lagjax._bounds.methods import BOUNDS
from lagjax._bounds.semidefinite import packed_cone
from lagjax._search import degree_search, strategies


@pytest.fixture
def unaided(monkeypatch):
    """No heuristic and weak bounds, so that the search itself has to find and prove."""
    for module in ("lagjax._search.heuristics.improve", "lagjax._search.expansion"):
        monkeypatch.setattr(f"{module}.repair", lambda *_: None)
    monkeypatch.setattr(degree_search, "_LONGER", 1)
    for module in (degree_search, strategies):
        monkeypatch.setattr(module, "improve", lambda *_: None)
    for methods in BOUNDS.values():
        for name, method in methods.items():
            monkeypatch.setitem(methods, name, dataclasses.replace(method, root_iterations=2))
    for formulation in ("parts.Searchable", "quadratic.sec.Sec"):
        monkeypatch.setattr(f"lagjax._bounds.{formulation}.node_iterations", 8)
    monkeypatch.setattr(packed_cone, "_STRIDE", 2)
