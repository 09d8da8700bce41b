"""Test lifted cliques, and the working set, in `sdp`."""

from functools import partial

import numpy as np
import pytest

import lagjax
from lagjax._bounds.semidefinite import sdp
from lagjax._bounds.semidefinite.cone_host import Semidefinite, Tuning
from lagjax._bounds.semidefinite.face import FaceMultipliers
from tests.conftest import ROOT
from tests.instances import model_of
from tests.proofs.test_certificates import forge
from tests.sampling import only_thorough, usually

pytestmark = pytest.mark.usefixtures("optimised")


@pytest.fixture(scope="module")
def problem():
    return lagjax.generate("zhang1", 20, edges=60, conflicts=220, seed=2)


def bounded(problem, **options):
    return lagjax.bound(problem, "sdp", preprocess=False, heuristic=False, **options)


@only_thorough
def test_cliques_raise_the_bound_but_not_past_the_optimum(problem, tuned):
    lifted = bounded(problem, iterations=600)
    assert FaceMultipliers.split(model_of(problem), lifted.multipliers).cliques
    tuned("sdp", build=partial(Semidefinite, slots=0))
    plain = bounded(problem, iterations=600)
    optimum = lagjax.solve(problem, "branch-and-cut").upper_bound
    assert plain.lower_bound + 1 < lifted.lower_bound <= optimum


@only_thorough
def test_steps_that_oscillate_shrink_until_the_bound_recovers(tuned):
    problem = lagjax.generate("zhang1", 20, edges=60, conflicts=260, seed=1)
    steady = bounded(problem, iterations=1000)
    tuned("sdp", build=partial(Semidefinite, tuning=Tuning(step_share=1.5)))
    assert bounded(problem, iterations=1000).lower_bound > 0.98 * steady.lower_bound
    tuned("sdp", build=partial(Semidefinite, tuning=Tuning(step_share=1.5, damping=1)))
    assert bounded(problem, iterations=1000).lower_bound < 0.9 * steady.lower_bound


def test_a_lifted_row_must_be_a_clique(problem, tmp_path):
    result = bounded(problem, iterations=100)
    result.save_certificate(path := tmp_path / "c.npz")
    assert lagjax.verify(problem, path)["lower_bound"] == result.lower_bound
    assert bounded(problem, iterations=1, warm_start=path).lower_bound >= result.lower_bound

    def widened(multipliers):
        multipliers[-1, 1:] = 1
        return multipliers

    forge(path, True, multipliers=widened)
    with pytest.raises(lagjax.InputError, match="no clique"):
        lagjax.verify(problem, path)
    assert "not a clique" in bounded(problem, warm_start=path).message


def test_a_certificate_with_no_cliques_still_starts_a_run():
    instance, path = (ROOT / "tests/stored/1" / name for name in ("mstcc.json", "mstcc-sdp.npz"))
    resumed = lagjax.bound(instance, warm_start=path, iterations=30)
    assert resumed.lower_bound >= lagjax.verify(instance, path)["lower_bound"] - 1e-9


@usually("1.2-True")
@pytest.mark.parametrize(("per_vertex", "grows"), [(1.2, True), (3, False)])
def test_a_working_set_ends_in_the_bound_of_the_whole_graph(
    per_vertex, grows, tuned, monkeypatch, tmp_path
):
    problem = lagjax.generate("carrabs", 14, edges=90, conflicts=330, seed=2)
    whole = bounded(problem, iterations=1200)
    sizes, begin = [], sdp.PartialCone.begin
    tuned("sdp", build=partial(sdp.build, first_size=int(14 * per_vertex)))
    monkeypatch.setattr(
        sdp.PartialCone,
        "begin",
        lambda self, *arguments: sizes.append(len(self.kept)) or begin(self, *arguments),
    )
    result = bounded(problem, iterations=1200)
    assert sizes and (len(sizes) > 1) == grows
    assert result.lower_bound == pytest.approx(whole.lower_bound, rel=2e-3)
    assert len(result.primal) == 90 and np.all(np.diff(result.history) >= 0)
    for each in (result, bounded(problem, iterations=10)):
        each.save_certificate(tmp_path / "c.npz")
        assert lagjax.verify(problem, tmp_path / "c.npz")["lower_bound"] == each.lower_bound
