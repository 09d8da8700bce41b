import pytest

from lagjax._bounds.methods import BOUNDS
from lagjax._bounds.semidefinite import packed_cone
from lagjax._search import strategies


@pytest.fixture
def unaided(monkeypatch, tuned):
    """No heuristic and weak bounds, so that the search itself has to find and prove."""
    for module in ("lagjax._search.heuristics.improve", "lagjax._search.nodes"):
        monkeypatch.setattr(f"{module}.repaired", lambda *_: None)
    monkeypatch.setattr(strategies, "improve", lambda *_: None)
    for method in BOUNDS:
        tuned(method.name, root_iterations=2)
    for formulation in ("formulation.Searchable", "quadratic.forests.Sec"):
        monkeypatch.setattr(f"lagjax._bounds.{formulation}.node_iterations", 8)
    monkeypatch.setattr(packed_cone.PackedCone, "stride", 2)
