"""Recompute the bound that a certificate's preprocessing, multipliers and search prove."""

import math
from collections.abc import Callable, Iterable
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from lagjax._problems import Problem
from lagjax._proofs.archive import Certificate
from lagjax._proofs.checker import Refuted, sdp_dual
from lagjax._proofs.checker.arithmetic import Exact, down, floats, indices, total, whole_numbers
from lagjax._proofs.checker.batches import (
    CLOSED,
    BatchRows,
    CheckedLattice,
    NodeBatch,
    batch_bounds,
    node_batches,
    stated_rows,
)
from lagjax._proofs.checker.duals import (
    Term,
    ax92,
    capacity,
    capacity_term,
    conflicts,
    cuts,
    degree,
    degree_term,
    kstab,
    ld,
    op10,
    plain_rows,
    rlt,
    rlt_term,
    rows_term,
    table_term,
)
from lagjax._proofs.checker.instance import (
    Instance,
    allowed_edges,
    contracted,
    cost_if_feasible,
    minimised_constant,
    network_of,
    true_cost,
    whole,
    with_loads,
)
from lagjax._proofs.checker.oracles import CheckedSubsets, CheckedTrees
from lagjax._proofs.checker.presolve import (
    Screening,
    after_fixing,
    consequences,
    excludes,
    replay,
    screening,
)
from lagjax._proofs.checker.twins import CheckedTwins
from lagjax._proofs.proof_log import Address, ProofStep
from lagjax._util.display import Record
from subproblems.support.shapes import Indices, Multipliers, Pairs, Vector

# The first part replays a search, one step at a time. Every feasible solution is always in an open
# node or in a leaf, because each step either parts a node's solutions or shows that some are not
# feasible. So the least bound over the leaves and the open nodes holds for all of them, whatever
# the steps are.

_TERMS: dict[str | None, Callable[[Instance, np.ndarray], Term]] = {
    "cuts": table_term,
    "linear": table_term,
    "rows": rows_term,
    "degree": degree_term,
    "rlt": rlt_term,
    "capacity": capacity_term,
}
_NONE = np.empty(0, int)


class _Open(NamedTuple):
    bits: np.ndarray  # These are the packed masks of its forced and its forbidden variables.
    bound: Exact


def searched(instance: Instance, steps: Iterable[ProofStep]) -> Exact:
    """Replay the steps of a search, and return the bound that they prove."""
    tree = _Replay(instance, -math.inf)
    for number, step in enumerate(steps):
        try:
            if step.kind == "restart":
                lattice = tree.lattice
                tree = _Replay(instance, tree.bound())
                tree.lattice = lattice
            else:
                tree.take(step)
        except Refuted as error:
            raise Refuted(
                f"step {number} of its search, at node {list(step.node)}: {error}"
            ) from None
    return tree.bound()


class _Replay:
    """A replay holds only the open nodes of a search, and the least bound of a leaf."""

    def __init__(self, instance: Instance, bound: Exact) -> None:
        self.whole = instance
        self.instance = instance  # A step `narrow` replaces it by a smaller one.
        self.ceiling: Exact | None = None
        self.least: Exact = math.inf
        self.open: dict[Address, _Open] = {}
        # A compiled search names each open node by the bits of its fixings, and gives it a float.
        self.unnumbered: dict[bytes, float] = {}
        self.rows: BatchRows | None = None
        self.twins = CheckedTwins([])
        self.lattice: CheckedLattice | None = None
        self._keep((), instance, bound)

    def bound(self) -> Exact:
        """Return the bound that the steps so far prove for all solutions."""
        least = min([self.least, *(node.bound for node in self.open.values())])
        least = min(least, _exact(min(self.unnumbered.values(), default=math.inf)))
        return self.whole.rounded_up(self.lattice.above(least) if self.lattice else least)

    def take(self, step: ProofStep) -> None:
        """Check one step of the proof, according to its kind."""
        match step.kind:
            case "lattice":
                self.lattice = CheckedLattice.of(self.whole, step)
            case "rows":
                self.rows = stated_rows(self.instance, step)
                self.twins = CheckedTwins.of(self.instance, step)
            case "nodes":
                self._take_batches(step)
            case _:
                self._take_one(step)

    def _take_batches(self, step: ProofStep) -> None:
        """Check a step of the compiled search, and follow its turns to their leaves."""
        if self.rows is None:
            raise Refuted("no step has stated the rows")
        self.unnumbered |= {node.bits.tobytes(): down(node.bound) for node in self.open.values()}
        if len(self.open) > 1:
            raise Refuted("a compiled search starts from one open node")
        self.open = {}
        for batch in node_batches(step, self.rows, len(self.instance.weights)):
            proved = batch_bounds(self.instance, self.rows, batch)
            bounds = np.array(self._follow(batch, proved.nodes))
            is_single = ~np.isnan(proved.singles)
            closed = bounds[(batch.outcomes == CLOSED) & ~is_single]
            left_out = np.maximum(proved.left_out, bounds)
            self._leaf(_exact(np.append(closed, left_out).min()))
            self._take_singles(
                batch.after[is_single, 0], np.fmax(bounds, proved.singles)[is_single]
            )

    def _follow(self, batch: NodeBatch, bounds: Vector) -> list[float]:
        """Put each turn's children in the place of its node, and return the nodes' bounds."""
        branching = np.flatnonzero(batch.outcomes >= 0)
        places, bits = np.divmod(batch.outcomes[branching], 8)
        firsts = batch.after.copy()
        seconds = batch.after.copy()
        firsts[branching, 0, places] |= (128 >> bits).astype(np.uint8)
        seconds[branching, 1, places] |= (128 >> bits).astype(np.uint8)
        if self.twins.tables:
            size = len(self.instance.weights)
            orbits = self.twins.orbits(batch.after[branching], batch.outcomes[branching], size)
            seconds[branching, 1] |= np.packbits(orbits, axis=1)
        names = (_names(each) for each in (batch.before, firsts, seconds))
        node_bounds = []
        open_bounds = self.unnumbered
        for name, first, second, outcome, turn_bound in zip(
            *names, batch.outcomes.tolist(), bounds.tolist(), strict=True
        ):
            if (inherited := open_bounds.pop(name, None)) is None:
                raise Refuted("one of its nodes is not open")
            node_bounds.append(bound := max(turn_bound, inherited))
            if outcome != CLOSED:
                open_bounds[first] = open_bounds[second] = bound
        return node_bounds

    def _take_singles(self, solutions: np.ndarray, bounds: Vector) -> None:
        """Cost exactly each solution whose quick bound could lower the least of the leaves."""
        for place in np.argsort(bounds).tolist():
            if not bounds[place] < self.least:
                return
            chosen = np.unpackbits(solutions[place], count=len(self.instance.weights))
            self._leaf(cost_if_feasible(self.instance, np.flatnonzero(chosen)))

    def _take_one(self, step: ProofStep) -> None:
        """Check one step on a numbered node, and put what it leaves in that node's place."""
        if (opened := self.open.pop(step.node, None)) is None:
            raise Refuted("that node is not open")
        masks = np.unpackbits(opened.bits, axis=1, count=len(self.instance.weights)).astype(bool)
        node = self.instance.fixing(*masks)
        match step.kind:
            case "bound":
                self._bound(step, node, opened.bound)
            case "imply":
                self._keep(
                    step.node,
                    _implied(node, _free_variables(node, step, "forbidden")),
                    opened.bound,
                )
            case "split":
                self._split(step, node, opened.bound)
            case "part":
                self._part(step, node, opened.bound)
            case "narrow":
                self._narrow(step, node, opened.bound)
            case "close":
                self._leaf(opened.bound)
            case "single":
                self._leaf(max(opened.bound, _only_cost(node)))
            case "empty":
                if consequences(node) is not None:
                    raise Refuted("the constraints do not show that it has no tree")
            case _:
                raise Refuted(f"{step.kind!r} is no kind of step")

    def _bound(self, step: ProofStep, node: Instance, bound: Exact) -> None:
        """Check a node's bound. The solutions that its new fixings leave out become a leaf."""
        forced = _free_variables(node, step, "forced")
        forbidden = _free_variables(node, step, "forbidden")
        if np.isin(forced, forbidden).any() or (node.loaded and len(forced)):
            raise Refuted("it fixes an edge both ways")
        term = _term(node, step)
        value = term.value(node)
        if value < math.inf and len(forced) + len(forbidden):
            rise = _least_rise(node, term, forced, forbidden)
            self._leaf(max(bound, self._unless_too_dear(value + rise)))
        self._keep(
            step.node, node.fixing(forced, forbidden), max(bound, self._unless_too_dear(value))
        )

    def _split(self, step: ProofStep, node: Instance, bound: Exact) -> None:
        """Split a node: child j has the first j variables and lacks the next; the last has all."""
        if node.loaded:
            raise Refuted("a network's nodes are parted, and not split")
        variables = _free_variables(node, step, "edges")
        for place in range(len(variables) + 1):
            child = node.fixing(variables[:place], variables[place : place + 1])
            self._keep((*step.node, place), child, bound)

    def _part(self, step: ProofStep, node: Instance, bound: Exact) -> None:
        """Part a network's node by two sets of the items that leave one vertex.

        A layout has only one such item, so it lacks all of one of the two sets.
        """
        first, second = (_free_variables(node, step, name) for name in ("first", "second"))
        tails = node.loaded.tails[np.append(first, second)] if node.loaded else _NONE
        if len(np.unique(tails)) != 1 or np.isin(first, second).any():
            raise Refuted("its two parts must be apart, and leave one vertex of a network")
        for place, part in enumerate([first, second]):
            self._keep((*step.node, place), node.fixing(_NONE, part), bound)

    def _narrow(self, step: ProofStep, node: Instance, bound: Exact) -> None:
        """Number the variables that are not forbidden anew, for all the later steps."""
        if self.open or self.unnumbered or not node.on_edges(node.alive).has_choice():
            raise Refuted("only the last open node can be narrowed, and only if it has a tree")
        self.instance = node.on_edges(node.alive)
        self.ceiling = self.rows = None
        self._keep(step.node, self.instance, bound)

    def _unless_too_dear(self, value: Exact) -> Exact:
        """Return a bound, or infinity if it is above all that a solution could cost."""
        if self.ceiling is None:
            self.ceiling = self.instance.ceiling()
        return math.inf if value > self.ceiling else value

    def _keep(self, address: Address, node: Instance, bound: Exact) -> None:
        """Note an open node, with its fixings packed and the bound that it inherits."""
        self.open[address] = _Open(np.packbits([node.forced, ~node.alive], axis=1), bound)

    def _leaf(self, bound: Exact) -> None:
        """Count a closed node's bound into the least over all leaves."""
        self.least = min(self.least, bound)


def _exact(bound: float) -> Exact:
    """Convert a finite float to a fraction, and leave an infinite one."""
    return Fraction(float(bound)) if math.isfinite(bound) else float(bound)


def _names(fixings: np.ndarray) -> list[bytes]:
    """Return the bytes of each node's packed fixings."""
    lines = np.ascontiguousarray(fixings).reshape(len(fixings), -1)
    return lines.view(f"V{lines.shape[1]}").ravel().tolist()


def _free_variables(node: Instance, step: ProofStep, name: str) -> Indices:
    """Return the variables that a step names, which must be distinct and free at the node."""
    variables = indices(name, whole_numbers(step, name), len(node.weights))
    if not node.free[variables].all() or len(np.unique(variables)) < len(variables):
        raise Refuted("it decides an edge twice")
    return variables


def _implied(node: Instance, forbidden: Indices) -> Instance:
    """Forbid these edges at a node, after checking that the constraints exclude them."""
    if not excludes(node, forbidden):
        raise Refuted("it fixes an edge that the constraints leave open")
    return node.fixing(_NONE, forbidden)


def _term(node: Instance, step: ProofStep) -> Term:
    """Return the dualised costs that a step's method and multipliers give at a node."""
    if node.loaded and step.method != "capacity":
        raise Refuted(f"{step.method!r} is no bound for capacities")
    if step.method == "sdp":
        return sdp_dual.sdp_term(node, step)
    if step.method not in _TERMS:
        raise Refuted(f"{step.method!r} is no bound of a search")
    return _TERMS[step.method](node, floats(step, "multipliers"))


def _least_rise(node: Instance, term: Term, forced: Indices, forbidden: Indices) -> Exact:
    """Return the least that it adds to the cheapest solution to go against one of these fixings."""
    if node.loaded:
        least = float(node.loaded.program(node.ordering(term.costs)).rises()[forbidden].min())
        return Fraction(least) if least < math.inf else least
    order = node.oracle.resolved(node.ordering(term.costs))
    tree = node.oracle.cheapest(order)
    if not np.isin(forced, tree).all() or np.isin(forbidden, tree).any():
        return Fraction(0)
    with np.errstate(invalid="ignore"):  # NaNs arise only at variables that are decided.
        least = float(node.oracle.margins(order, tree)[np.append(forced, forbidden)].min())
    return Fraction(least) if least < math.inf else least


def _only_cost(node: Instance) -> Exact:
    """Return the cost of a node's only solution, or refute if it may have more."""
    if loaded := node.loaded:
        if np.bincount(loaded.tails[node.alive], minlength=1).max() > 1:
            raise Refuted("it may have more than one tree")
        return true_cost(loaded.network.problem, loaded.edges[node.alive])
    for chosen in node.forced, node.alive:
        if chosen.sum() == node.oracle.count or not node.free.any():
            return cost_if_feasible(node, np.flatnonzero(chosen))
    raise Refuted("it may have more than one tree")


# The second part checks the whole certificate.

_DUALS: dict[str, Callable[[Instance, np.ndarray], Exact]] = {
    "conflicts": conflicts,
    "cuts": cuts,
    "linear": cuts,
    "lp": cuts,
    "rows": plain_rows,
    "capacity": capacity,
    "degree": degree,
    "gl": rlt,
    "rlt": rlt,
    "ax92": ax92,
    "op10": op10,
    "sdp": sdp_dual.sdp,
}


def proved_claim(
    problem: Problem, certificate: Certificate, search: Iterable[ProofStep], seconds: float
) -> float:
    """Return the claim, as for a minimisation, if the arrays prove it to the last digit."""
    claim = _claim(certificate.header, problem._maximises)
    if certificate.header.get("problem") != problem.kind:
        raise Refuted(f"it does not say that it is for {problem.kind}")
    method = certificate.header.get("method")
    instance = whole(problem)
    has_loads = network_of(problem) is not None
    if method is not None and not (
        method == "capacity" if has_loads else _applies(method, instance)
    ):
        raise Refuted(f"{method!r} is no method of {problem.kind} that has certificates")
    unit = Fraction(1)
    if "exponents" in certificate.header:
        if has_loads:
            raise Refuted("a problem with capacities is never rescaled")
        instance = instance.rescaled(certificate.header["exponents"])
        unit = Fraction(2) ** certificate.header["exponents"][0]
    constant = minimised_constant(problem)
    model_claim = claim if claim == math.inf else (Fraction(claim) - constant) * unit
    value = _recompute(problem, instance, certificate, search, model_claim, seconds)
    value = value / unit + constant if isinstance(value, Fraction) else value
    if value < claim:
        sign = -1 if problem._maximises else 1
        cause = f"it claims a bound of {sign * claim!r}"
        raise Refuted(f"{cause}, and proves only {sign * down(value)!r}")
    return claim


def _applies(method: object, instance: Instance) -> bool:
    """Tell whether a proof by this method makes sense for this instance."""
    if method in ("gl", "ax92", "op10"):
        return instance.pair_costs is not None
    if method in ("conflicts", "cuts", "lp", "linear", "rows", "kstab", "ld"):
        return instance.pair_costs is None
    if method == "sdp":
        return isinstance(instance.oracle, CheckedTrees | CheckedSubsets)
    return method == "rlt" or (method == "degree" and instance.limits is not None)


def _claim(header: Record, maximises: bool) -> float:
    """Return the bound that a header claims, as for a minimisation; infinity for infeasibility."""
    infeasible = header.get("infeasible")
    bound = header.get("upper_bound" if maximises else "lower_bound", math.nan)
    if infeasible is True:
        return math.inf
    if infeasible is False and type(bound) in (int, float) and abs(bound) < 1e300:
        return 0.0 - down(Fraction(bound if maximises else -bound))
    raise Refuted("its header claims neither infeasibility nor a finite bound")


def _recompute(
    problem: Problem,
    instance: Instance,
    certificate: Certificate,
    search: Iterable[ProofStep],
    claim: Exact,
    seconds: float,
) -> Exact:
    """Return the bound the arrays prove for the minimisation; infinity if it has no solution."""
    method = certificate.header.get("method")
    if (
        reduced := _reduced(problem, instance, certificate.steps, certificate.fixed, claim)
    ) is None:
        return math.inf
    instance, offset = reduced
    if instance.oracle.count == 0:
        return offset
    screen = Screening(instance, -math.inf, math.inf)
    if certificate.screen is not None and certificate.screened is not None:
        if instance.loaded:
            raise Refuted("a problem with capacities is never screened")
        screen = screening(instance, certificate.screen, certificate.screened)
    instance = screen.rest
    ceiling = instance.ceiling()
    needed = _just_above(ceiling) if claim == math.inf else Fraction(claim) - offset
    rounds = certificate.header["format_version"] >= 4
    if rounds and claim < math.inf:
        needed = min(needed, _just_above(instance.rounded_up(needed) - instance.grain()))
    value = max(screen.bound, searched(instance, search))
    if value < needed or "search" not in certificate.header:
        value = max(value, _dual(instance, method, certificate.multipliers, needed, seconds))
    if value < needed:
        value = max(value, instance.floor())
    value = instance.rounded_up(value) if rounds else value
    return offset + min(math.inf if value > ceiling else value, screen.through)


def _reduced(
    problem: Problem, instance: Instance, steps: Pairs | None, fixed: Pairs | None, claim: Exact
) -> tuple[Instance, Exact] | None:
    """Return the instance that the multipliers are for, and the cost of what was contracted.

    Return None if the checks on the way show that there is no solution.
    """
    allowed = allowed_edges(problem, instance)
    if not allowed.all():
        if np.any(instance.forced & ~allowed):
            return None
        instance = instance.on_edges(allowed)
    if instance.is_obviously_infeasible():
        return None
    if claim == math.inf and consequences(instance) is None:
        return None
    if network := network_of(problem):
        loaded = with_loads(network, allowed)
        return (loaded, Fraction(0)) if loaded else None
    if fixed is not None:
        if (smaller := after_fixing(instance, fixed)) is None:
            return None
        instance = smaller
    if steps is None:
        return instance, Fraction(0)
    if (replayed := replay(instance, steps)) is None:
        return None
    return contracted(instance, *replayed), total(instance.weights[replayed[0]])


def _dual(
    instance: Instance,
    method: str | None,
    multipliers: Multipliers | None,
    needed: Exact,
    seconds: float,
) -> Exact:
    """Evaluate the method's dual function at the certificate's multipliers."""
    if multipliers is None:
        if method == "kstab" and instance.floor() < needed:
            return kstab(instance, instance.weights, needed, seconds)
        return -math.inf
    if method == "ld":
        return ld(instance, multipliers, needed, seconds)
    if method not in _DUALS:
        raise Refuted(f"its multipliers do not fit: the method {method} has none")
    return _DUALS[method](instance, multipliers)


def _just_above(ceiling: Exact) -> Exact:
    """Return the next float above a ceiling, as an exact number."""
    if ceiling == math.inf:
        return ceiling
    return Fraction(math.nextafter(float(ceiling), math.inf))
