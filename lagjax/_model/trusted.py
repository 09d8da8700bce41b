"""Wrap the parts of a model that are a user's own code: an oracle, and separated rows.

A bound rests on that code, so its answers are checked against each other as far as they can be.
"""

import hashlib
import itertools
import math
import threading
import weakref
from collections import deque
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from lagjax._model.easy_sets import on_grid
from lagjax._model.oracles import Oracle, Sizes
from lagjax._model.rows import Constraint, Fixings, SparseRows
from lagjax._util.errors import InputError
from lagjax._util.needs import Needs
from subproblems.support.clock import now
from subproblems.support.ragged import padded
from subproblems.support.shapes import Indices, Mask, PerVariable

if TYPE_CHECKING:
    from subproblems.oracles import TracedOracle


@dataclass(frozen=True)
class TrustSettings:
    """Hold the tuned numbers that check a user's own oracle."""

    # Each answer is compared with this many earlier ones.
    remembered_answers: int = 32
    # The function is first tried on this many random costs.
    probes: int = 8
    # A slow function gets no further probe after this long.
    probing_seconds: float = 0.2
    # An answer may lose this share of the costs in which two answers differ.
    tolerance: float = 1e-6
    # It may also lose this share of all their costs, to rounding.
    rounding: float = 1e-13
    # An average in float32 may be off by this share of all its costs.
    loop_tolerance: float = 1e-4
    # The programs of this many functions with data outlive their models, for the next to use.
    kept_functions: int = 4


_SETTINGS = TrustSettings()

# A search runs on several threads, and a user's function need not expect that.
ONE_AT_A_TIME = threading.RLock()

_DIGITS = 46  # A sum of costs may have this many binary digits.


class _WeakCall:
    """A weak call reaches a user's function from a trace, without keeping the function alive.

    JAX's caches hold on to the static parts of all that they have traced, and this is such a part.
    """

    def __init__(self, owner: "OwnFunction") -> None:
        self._owner = weakref.ref(owner)

    def __call__(self, costs: Any, *data: Any) -> Any:
        owner = self._owner()
        assert owner, "a model is traced only while it is alive"
        return owner.function(costs, *data)


class OwnFunction:
    """An own function is that of one call to `oracles.own`, with all that was compiled from it.

    A trace freezes the globals that a function reads. So each call to `own` gets programs of its
    own, even for the same function, and those are freed with this object.
    """

    _serial_numbers = itertools.count(1)

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self.serial_number = next(self._serial_numbers)
        self.traceable = _WeakCall(self)
        self.programs: dict[Hashable, Any] = {}

    @cached_property
    def on_host(self) -> Callable[..., Any]:
        """Return a compiled call from a `TracedFunction` and NumPy's costs to the answer."""
        from subproblems.compilation import compiled
        from subproblems.oracles import TracedFunction

        return compiled(TracedFunction.answer, certifies=True)

    def __reduce__(self) -> tuple[object, ...]:
        """Pickle only the function, which a copy then compiles again."""
        return OwnFunction, (self.function,)


def shared_function(function: Callable[..., Any], size: int, data: Any) -> OwnFunction:
    """Return the same object for a function of costs and data, as long as it traces the same.

    So models that differ only in their data share their programs, and a changed global does not.
    """
    import jax

    from subproblems.oracles import TracedFunction

    def call(costs: Any, call_data: Any) -> Any:  # JAX has no earlier trace of this new function.
        return TracedFunction(function, size, (call_data,)).answer(costs)

    try:
        with jax.enable_x64(True):
            trace = jax.make_jaxpr(call)(np.zeros(size), data)
        digest = hashlib.sha256(str(trace).encode())
        for constant in _constants(trace):
            digest.update(np.asarray(constant).tobytes())
    except Exception:  # Its first answer will say what is wrong with it.
        return OwnFunction(function)
    key = id(function), digest.digest()
    with ONE_AT_A_TIME:
        _SHARED[key] = shared = _SHARED.get(key) or OwnFunction(function)
        if shared not in _LATEST:
            _LATEST.append(shared)
    return shared


def _constants(part: Any) -> Iterator[Any]:
    """Yield the arrays that a trace has frozen, which its text leaves out."""
    if isinstance(part, list | tuple):
        for each in part:
            yield from _constants(each)
    elif hasattr(part, "eqns"):
        yield from getattr(part, "consts", ())
        operands = [
            *(each for equation in part.eqns for each in equation.invars),
            *getattr(part, "jaxpr", part).outvars,
        ]
        yield from (each.val for each in operands if hasattr(each, "val"))
        yield from _constants([each for equation in part.eqns for each in equation.params.values()])


_SHARED: weakref.WeakValueDictionary[Hashable, OwnFunction] = weakref.WeakValueDictionary()
_LATEST: deque[OwnFunction] = deque(maxlen=_SETTINGS.kept_functions)


class OwnOracle(Oracle):
    """A user's oracle is a function from costs to the cheapest solution.

    Nothing proves that it is exact, so each answer is compared with earlier ones. If one of those
    is cheaper under the same costs, the oracle is refused.
    """

    noun = "variables"
    narrows = False
    is_exact = False

    def __init__(
        self, size: int, code: OwnFunction, *, is_traced: bool, data: tuple[Any, ...] = ()
    ) -> None:
        """Wrap a function of `size` costs. `data` holds its second argument, if it takes one."""
        self.data = data
        self.size = size
        self.code = code
        self.is_traced = self.has_traced_margins = is_traced
        self._asked = 0
        # This is the time of its quickest answer, since the first may load or compile something.
        self._seconds = math.inf
        self._costs = np.zeros((_SETTINGS.remembered_answers, size))
        self._answers = np.zeros((_SETTINGS.remembered_answers, size))
        self._values = np.zeros(_SETTINGS.remembered_answers)

    @property
    def bucket(self) -> Hashable:  # type: ignore[override]
        return (self.code.serial_number, self.size) if self.is_traced else None

    @property
    def programs(self) -> dict[Hashable, Any] | None:
        return self.code.programs if self.is_traced else None

    @property
    def serial_number(self) -> int:
        return self.code.serial_number

    def needs(self, costs: PerVariable) -> Needs:
        """Estimate the time from a real call.

        The memory that the function allocates is not known.
        """
        if not self._asked:
            self.least(costs)
        memory = (16 * _SETTINGS.remembered_answers + 100) * self.size
        return Needs(2 * self._seconds, 2 * self._seconds, memory)

    @property
    def margin_needs(self) -> Needs:
        return Needs()

    def admits(self, solution: Indices) -> bool:
        """Tell whether the oracle has this solution, by giving it costs that only it minimises."""
        point = np.bincount(solution, minlength=self.size)
        with ONE_AT_A_TIME:
            if np.any(np.all(self._answers[: self._asked] == point, axis=1)):
                return True
        return np.array_equal(self._ask(1.0 - 2 * point), point)

    def resolved(self, costs: PerVariable) -> PerVariable:
        """Round costs so that the function's sums are exact, even with those that fix variables."""
        terms = self.size * (1 + 4 * int(np.isinf(costs).sum()))
        return on_grid(costs, _DIGITS - terms.bit_length())

    @property
    def exact_digits(self) -> int:
        """Return the digits that `resolved` leaves if all the variables are fixed."""
        return _DIGITS - (self.size * (1 + 4 * self.size)).bit_length()

    def cheapest(self, costs: PerVariable) -> Indices:
        """Ask the user's function, with large finite costs in the place of infinite ones."""
        large = 2 * np.abs(costs).sum(where=np.isfinite(costs)) or 1.0
        steered = np.nan_to_num(costs, posinf=large, neginf=-large)
        # A run may end at its first answer, which then needs others to be compared with.
        if not self._asked:
            self._probe(steered)
        return np.flatnonzero(self._ask(steered))

    def _probe(self, costs: PerVariable) -> None:
        """Ask under random multiples of the costs, so that later answers have rivals."""
        random = np.random.default_rng(0)
        for done in range(1, _SETTINGS.probes + 1):
            self._ask(costs * random.uniform(0, 2, self.size))
            if done * self._seconds > _SETTINGS.probing_seconds:
                return

    def witness(self, costs: PerVariable, point: PerVariable, fixings: Fixings | None) -> None:
        """Refuse the oracle if an average of the loop's solutions beats its best answer."""
        if not (self.is_traced and np.isfinite(costs).all()):
            return
        least = self.least(costs, fixings)[0].sum()
        tolerance = _SETTINGS.loop_tolerance * (np.abs(costs) @ point + abs(least))
        if point.any() and least < np.inf and costs @ point < least - tolerance:
            self._refuse(least, costs @ point)

    def traced(self, sizes: Sizes, *, with_required: bool = False) -> "TracedOracle":
        """Return the user's function for compiled loops, or a holder for answers from the host."""
        from subproblems.oracles import Answers, TracedFunction

        if self.is_traced:
            return TracedFunction(self.code.traceable, self.size, self.data)
        return Answers(padded(np.zeros(0, bool), sizes[1]))

    @classmethod
    def padded_alike(cls, members: Sequence[Self], sizes: Sizes) -> list["TracedOracle"]:
        """Return the traced forms, all with the last member's code if they have the same form.

        The members of one stack must share one trace.
        """
        from subproblems.oracles import TracedFunction

        last = members[-1]
        return [
            TracedFunction(last.code.traceable, each.size, each.data)
            if each.is_traced and each.form(None) == last.form(None)
            else each.traced(sizes)
            for each in members
        ]

    def form(self, traced: object) -> object:
        return self.code.function, self.size, super().form(self.data)  # type: ignore[arg-type]

    def _ask(self, costs: PerVariable) -> Mask:
        """Call the function, compare its answer with earlier ones, and return it as a mask."""
        with ONE_AT_A_TIME:
            if self.fault:
                raise InputError(self.fault)
            started = now()
            answer = self._checked(self._call(costs.copy()))
            for other in np.flatnonzero(self._answers[: self._asked] @ costs < costs @ answer):
                self._compare(costs, answer, self._answers[other])
            for other in np.flatnonzero(self._costs @ answer < self._values):
                self._compare(self._costs[other], self._answers[other], answer)
            slot = self._asked % _SETTINGS.remembered_answers
            self._costs[slot] = costs
            self._answers[slot] = answer
            self._values[slot] = costs @ answer
            self._asked += 1
            self._seconds = min(self._seconds, now() - started)
        return answer > 0

    def _call(self, costs: PerVariable) -> object:
        """Call the function on the host, and explain an error that comes from tracing it."""
        if not self.is_traced:
            return self.code.function(costs, *self.data)
        import jax

        from subproblems.oracles import TracedFunction

        try:
            return self.code.on_host(
                TracedFunction(self.code.traceable, self.size, self.data), costs
            )
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            cause = f"your oracle does not run under jax.jit ({type(error).__name__})"
            raise InputError(
                f"{cause}; for plain Python, give own(function, traced=False)"
            ) from None

    def _checked(self, returned: object) -> PerVariable:
        """Return an answer as zeros and ones, or raise `InputError` if it is not that."""
        answer = np.asarray(returned)
        demand = f"your oracle must return a 0 or a 1 for each of the {self.size} variables"
        if answer.shape != (self.size,) or answer.dtype.kind not in "biuf":
            raise InputError(f"{demand}, not {type(returned).__name__} of shape {answer.shape}")
        whole = 1.0 * (answer > 0.5)
        if not np.all(is_whole := np.abs(answer - whole) <= _SETTINGS.tolerance):
            raise InputError(f"{demand}, not {answer[is_whole.argmin()]}")
        return whole

    def _compare(self, costs: PerVariable, answer: PerVariable, other: PerVariable) -> None:
        """Refuse the oracle if `other` is clearly cheaper under the costs that gave `answer`."""
        terms = costs * (answer - other)
        rounding = _SETTINGS.rounding * np.abs(costs) @ (answer + other)
        if terms.sum() > _SETTINGS.tolerance * np.abs(terms).sum() + rounding:
            self._refuse(costs @ answer, costs @ other, bool(costs.min() < 0))

    def _refuse(self, cost: float, other: float, has_negative: bool = False) -> None:
        """Record that the oracle is not exact, and raise `InputError`."""
        self.fault = (
            f"your oracle is not exact: it gave a solution of cost {cost:.10g}, and another of "
            f"its own answers beats that with {other:.10g}"
        )
        if has_negative:
            self.fault += "; note that it must take costs of either sign"
        raise InputError(self.fault)


class Separated(Constraint):
    """Separated rows become known only once a point breaks them. No solution may break one."""

    def __init__(self, size: int, find: Callable[[PerVariable], SparseRows]) -> None:
        self.size = size
        self.find = find

    def admits(self, solution: Indices) -> bool:
        return self.find(1.0 * np.bincount(solution, minlength=self.size)).admits(solution)
