"""Offer the fixtures that the tests of searches share."""

import pytest

from lagjax._bounds.methods import BOUNDS
from lagjax._bounds.semidefinite import packed_cone
from lagjax._core.search.nodes import SearchSettings
from lagjax._search import strategies
from lagjax._search.compiled import engine


@pytest.fixture
def unaided(monkeypatch, tuned):
    """Turn heuristics off and weaken bounds, so that the search itself has to find and prove."""
    for module in ("lagjax._search.heuristics.improve", "lagjax._search.nodes"):
        monkeypatch.setattr(f"{module}.repaired", lambda *_: None)
    monkeypatch.setattr(strategies, "improve", lambda *_, **__: None)
    for method in BOUNDS:
        tuned(method.name, root_iterations=2)
    for formulation in ("formulation.Searchable", "quadratic.forests.Sec"):
        monkeypatch.setattr(f"lagjax._bounds.{formulation}.node_iterations", 8)
    weak = SearchSettings(iterations=2, root_iterations=2, most_turns=1, root_turns=1)
    monkeypatch.setattr(engine, "SearchSettings", lambda **_: weak)
    monkeypatch.setattr(packed_cone.PackedCone, "stride", 2)
