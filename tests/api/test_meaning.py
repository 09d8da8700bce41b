"""Test that a model means what its user wrote: their oracles, sparse matrices and tables."""

import gc
import inspect
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import linear_sum_assignment

import lagjax
from lagjax import InputError, Model, oracles


class OneOfTheAllowed:
    """An oracle whose answers change with `allowed`, as a function's do with its globals."""

    allowed = np.array([False, False, True])

    def __call__(self, costs):
        return jnp.arange(3) == jnp.where(self.allowed, costs, jnp.inf).argmin()


@pytest.mark.parametrize("call", [lagjax.bound, lagjax.solve])
def test_a_new_oracle_never_runs_the_trace_of_another(call):
    function = OneOfTheAllowed()
    for function.allowed, best in (np.array([False, False, True]), 3), (np.ones(3, bool), 1):
        result = call(Model([1, 2, 3], oracles.own(function)), threads=1)
        assert (result.status, result.upper_bound) == ("optimal", best)
        assert best - 1 < result.lower_bound <= best


def test_a_warm_start_from_the_same_function_with_other_data_proves_nothing():
    function = OneOfTheAllowed()
    first = lagjax.bound(Model([1, 2, 3], oracles.own(function)), "linear")
    function.allowed = np.ones(3, bool)
    second = lagjax.bound(Model([1, 2, 3], oracles.own(function)), "linear", warm_start=first)
    assert second.lower_bound <= 1 < first.lower_bound


def test_one_dual_takes_models_that_each_wrap_the_same_function():
    function = OneOfTheAllowed()
    models = [
        Model([1, 2, last], oracles.own(function), rows=[1, 1, 0], upper=1) for last in (3, 5)
    ]
    batch = lagjax.dual(models, iterations=5)
    assert np.allclose(jax.vmap(batch)(batch.weights, batch.data).value, [3, 5], atol=1e-4)


def test_an_oracle_is_freed_with_its_model():
    alive = weakref.WeakSet()
    for _ in range(3):
        alive.add(function := OneOfTheAllowed())
        lagjax.solve(Model([1, 2, 3], oracles.own(function)), threads=1)
    del function
    gc.collect()
    assert not alive


def stored_twice(layout, values):
    """Return a 1×3 matrix that has two entries in its first column, and one in its last."""
    if layout == "coo":
        return sparse.coo_array((values, ([0, 0, 0], [0, 0, 2])), (1, 3))
    if layout == "csr":
        return sparse.csr_matrix((values, [0, 0, 2], [0, 3]), (1, 3))
    return sparse.csc_array((values, [0, 0, 0], [0, 2, 2, 3]), (1, 3))


@pytest.mark.parametrize("layout", ["coo", "csr", "csc"])
@pytest.mark.parametrize(
    "values",
    [np.ones(3, bool), np.int8([100, 100, 1]), np.float32([1e8, 1, 1]), np.array([2.0, -2, 1])],
    ids=["bool", "overflow", "rounding", "zero"],
)
def test_a_sparse_matrix_means_its_own_toarray(layout, values):
    stored = stored_twice(layout, values)
    dense = stored.toarray()
    model = Model(stored, oracles.subset(), rows=stored, upper=1)
    assert np.array_equal(model.rows.toarray(), dense)
    assert np.array_equal(model.costs, dense[0])
    assert stored.nnz == 3  # The user's own matrix is left as it was.


@pytest.mark.parametrize("form", [np.array, sparse.csr_array, np.ndarray.tolist])
def test_an_assignment_takes_its_costs_as_a_matrix(form):
    costs = np.random.default_rng(0).integers(20, size=(4, 4))
    result = lagjax.solve(Model(form(costs), oracles.assignment(4)), threads=1)
    assert result.upper_bound == costs[linear_sum_assignment(costs)].sum()


def test_a_matrix_of_costs_must_have_the_oracles_shape():
    packing = oracles.knapsacks(np.ones((2, 3), int), [1, 1])
    assert Model(np.arange(6).reshape(2, 3), packing).costs.tolist() == [0, 1, 2, 3, 4, 5]
    with pytest.raises(InputError, match="costs must have shape 2×3"):
        Model(np.arange(6).reshape(3, 2), packing)


def test_help_shows_no_private_type_of_numpy():
    modules = lagjax, lagjax.oracles
    public = [getattr(module, name) for module in modules for name in module.__all__]
    classes = [each for each in public if inspect.isclass(each) and each is not InputError]
    members = [
        member for each in classes for member in inspect.getmembers(each, inspect.isfunction)
    ]
    methods = [member for name, member in members if name == "__init__" or not name.startswith("_")]
    for function in [*filter(inspect.isfunction, public), *methods]:
        assert "numpy._typing" not in str(inspect.signature(function)), function
    assert "edge" not in str(inspect.signature(Model)).lower()
