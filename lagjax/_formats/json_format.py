"""Read and write lagjax's own JSON format, which holds every problem."""

import inspect
import json
import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lagjax._problems import CLASSES, Model, Problem, SpanningTree
from lagjax._problems.any_tree import OF_NETWORKS
from lagjax._problems.easy_sets import EasySet, of_rows
from lagjax._problems.given_rows import GivenRows, checked_rows
from lagjax._problems.labels import Attributes, Places, SiteRules
from lagjax._problems.oracle_functions import STORABLE
from lagjax._problems.programs import Integers
from lagjax._problems.validation import numbers, repeats, whole_numbers
from lagjax._util.display import Record, plain
from lagjax._util.errors import InputError, RowError, require
from lagjax._util.versions import unknown_version
from subproblems.support import sparse
from subproblems.support.shapes import PerEdge

FORMAT = "lagjax-instance"
# Version 2 added capacities and places. Version 3 added a model's constant and names, and the
# oracles `blocks`, `path` and `product`; and a network's site, bends and decimal loads. Each is
# written only with what it added.
FORMAT_VERSION = 3
# A tree may have these.
_OPTIONAL = "conflicts", "limits", "pair_costs", "required", "forbidden", "roots"
_OF_PROGRAMS = "dualised_rows", "row_names", "integers"
_MOST_DIGITS = 40  # One integer variable may have this many binary digits.
_MORE: dict[type, tuple[str, ...]] = {
    SpanningTree: (*_OPTIONAL, "budgets", "maximise", *OF_NETWORKS),
    Model: ("rows", "conflicts", "pair_costs", "maximise", "constant", "names", *_OF_PROGRAMS),
}
_START = re.compile(r"\s*(?=\{)|(?:\s*+[^\n]++\n){1,20}?\s*+(?=\{\s*\"format\"\s*:)")


def recognises(text: str) -> bool:
    """Tell whether the text begins like one of lagjax's own JSON instances."""
    return _START.match(text[:100_000]) is not None


def read(path: Path, text: str, name: str) -> Problem:
    """Return the problem in a JSON text, or raise an error that names the line at fault."""

    def error(key: str, cause: str, row: int | None = None) -> InputError:
        """Return an error at the key's line or, where each row has a line, at that row's."""
        match = re.search(rf'"{re.escape(key)}"\s*:\s*(\[\s*\n\s*[\[{{][^\n]*[\]}}])?', text)
        line = text.count("\n", 0, match.start() if match else 0) + 1
        return InputError(
            f"{path}:{line + (row + 1 if match and match[1] and row is not None else 0)}: {cause}"
        )

    title = match.end() if (match := _START.match(text[:100_000])) else 0
    text = "\n" * text.count("\n", 0, title) + text[title:]
    try:
        document = json.loads(text, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as cause:
        raise InputError(f"{path}:{cause.lineno}: not valid JSON: {cause.msg}") from None
    except (ValueError, RecursionError) as cause:
        raise InputError(f"{path}:1: not valid JSON: {str(cause)[:80]}") from None
    if document.pop("format", None) != FORMAT:
        raise error("format", f'not an instance: "format" must be "{FORMAT}"')
    if reason := unknown_version(document.pop("format_version", None), FORMAT_VERSION):
        raise error("format_version", reason)
    if (kind := CLASSES.get(str(document.pop("problem", None)))) is None:
        raise error("problem", f'"problem" must be one of {", ".join(CLASSES)}')
    optional = _MORE.get(kind, ())
    kept = document.pop("places", None) if kind is not Model else None
    if wrong := (document.keys() - {"vertices", *optional}) ^ set(kind._data):
        expected = ", ".join([*kind._data, *optional])
        raise error(min(wrong), f"{min(wrong)!r} is unknown or missing; expected {expected}")
    present = (key for key in (*_OPTIONAL, *OF_NETWORKS) if document.get(key) is not None)
    for key in (*(key for key in kind._data if key != "oracle"), *present):
        is_named = key == "cables" and isinstance(document[key], dict)
        if not _is_numeric(list(document[key].values()) if is_named else document[key]):
            raise error(key, f"{key} must hold only numbers, in rows of one length")
    try:
        if kind is Model:
            return _model(document, name)
        document["vertices"] = _labels(document.get("vertices"))
        if "budgets" in document:
            document["budgets"] = _budgets(document["budgets"])
        problem = kind(**document, name=name)
        problem._assign(**({} if kept is None else _places(kept, problem)))
        return problem
    except RowError as cause:
        raise error(cause.table, str(cause), cause.row) from None
    except InputError as cause:
        raise error(str(cause).split()[0], str(cause)) from None


def write(problem: Problem) -> str:
    """Write a problem as JSON, in the oldest version of the format that can hold it."""
    version = 2 if problem._is_network or _is_mapped(problem) else 1
    has_site = _is_mapped(problem) and problem._places and problem._places.site
    version = 3 if problem._is_recent or has_site or getattr(problem, "names", None) else version
    head = {"format": FORMAT, "format_version": version, "problem": problem.kind}
    parts = {key: json.dumps(value) for key, value in head.items()}
    parts |= _model_texts(problem) if isinstance(problem, Model) else _graph_texts(problem)
    return "{\n" + ",\n".join(f'  "{key}": {text}' for key, text in parts.items()) + "\n}\n"


def _graph_texts(problem: Problem) -> dict[str, str]:
    """Return the JSON text of each field of a problem on a graph."""
    labels = [plain(label) for label in problem.labels]
    if len(set(map(json.dumps, labels))) < len(labels):
        raise InputError(
            "two vertices' labels have the same text, so a file cannot tell them apart"
        )
    parts = {"vertices": json.dumps(labels, ensure_ascii=False)}
    parts |= {key: _array_text(getattr(problem, key)) for key in problem._data}
    parts |= _constraint_texts(problem) if isinstance(problem, SpanningTree) else {}
    return parts | ({"places": _places_text(problem)} if _is_mapped(problem) else {})


def _is_mapped(problem: Problem) -> bool:
    """Tell whether this is a problem on a graph whose vertices have coordinates."""
    return problem._places is not None and not isinstance(problem, Model)


def _places_text(problem: Problem) -> str:
    """Return the JSON text of a problem's coordinates, routes, site and vertex properties."""
    assert problem._places
    fields = {key: value for key, value in problem._places._asdict().items() if value is not None}
    fields |= {"routes": [each.tolist() for each in fields["routes"]]} if "routes" in fields else {}
    fields |= {"site": fields["site"]._asdict()} if "site" in fields else {}
    _, vertices, _, unit = problem._attributes
    fields |= {
        "unit": unit,
        "properties": {str(name): plain(each) for name, each in vertices.items()},
    }
    return json.dumps(fields, default=np.ndarray.tolist, ensure_ascii=False)


def _places(fields: Any, problem: Problem) -> Record:
    """Check the places as `_places_text` wrote them, and return the problem's attributes."""
    size = problem.num_vertices
    try:
        properties = {name: list(each) for name, each in fields.pop("properties", {}).items()}
        attributes = Attributes({}, properties, {}, fields.pop("unit", None) and "km")
        places = Places(**fields)
        points = numbers("points", places.points, (size, 2 + (len(places.points[0]) == 3)))
        places = places._replace(points=points, is_on_earth=places.is_on_earth is True)
        if places.crs is not None:
            places = places._replace(
                crs=str(places.crs), given=numbers("given", fields["given"], (size, 2))
            )
        if places.routes is not None:
            routes = np.empty(problem.num_edges, object)
            for at, each in zip(range(len(routes)), places.routes, strict=True):
                routes[at] = numbers("routes", each, (None, 2))
            places = places._replace(
                routes=routes, lengths=numbers("lengths", fields["lengths"], routes.shape)
            )
        if places.site is not None:
            places = places._replace(site=_site(fields["site"], places))
        if any(len(each) != size for each in properties.values()):
            raise ValueError
    except (TypeError, ValueError, LookupError, AttributeError):
        raise InputError(
            "places must hold the points of all the vertices, as lagjax writes them"
        ) from None
    return {"_places": places, "_attributes": attributes}


def _site(fields: Any, places: Places) -> SiteRules:
    """Check a site as `_places_text` wrote it."""
    site = SiteRules(**fields)
    shapes = [*site.obstacles, *filter(None, [site.lease])]
    if shapes and None in require("shapely", "geo").from_wkb(shapes, on_invalid="ignore"):
        raise ValueError
    if not 0 <= site.clearance < np.inf or (site.is_routed and places.routes is None):
        raise ValueError
    posts = None if site.posts is None else numbers("posts", site.posts, (None, 3))
    if posts is not None and not np.isin(posts[:, 0], np.arange(len(places.points))).all():
        raise ValueError
    return site._replace(obstacles=tuple(site.obstacles), posts=posts)


def _model_texts(model: Model) -> dict[str, str]:
    """Return the text of each key of a model. A `repair` changes no answer, so it is left out."""
    if model._trusted:
        cause = f"a file cannot hold a function, such as this model's own {min(model._trusted)}"
        raise InputError(f"{cause}; keep the code that builds it")
    parts = {"costs": _array_text(model.costs), "oracle": json.dumps(_oracle_record(model.oracle))}
    if lines := list(map(json.dumps, _row_records(model._own_rows))):
        parts["rows"] = "[\n    " + ",\n    ".join(lines) + "\n  ]"
    integers = model._integers and {
        "names": None if model.names is None else list(model._integers.names),
        "lowest": _listed(model._integers.lowest),
        "digits": _listed(model._integers.digits),
    }
    optional = {
        "constant": model.constant,
        "names": model.names,
        "dualised_rows": model._split,
        "row_names": model._block_row_names,
        "integers": integers,
    }
    parts |= {
        key: json.dumps(value, ensure_ascii=False) for key, value in optional.items() if value
    }
    return parts | _constraint_texts(model)


def _row_records(stated: GivenRows) -> list[Record]:
    """Describe each row by its finite limits, its indices and its coefficients."""
    rows = stated.matrix
    records = []
    for at, limits in enumerate(zip(stated.lower, stated.upper, strict=True)):
        span = slice(*rows.indptr[at : at + 2])
        sides = zip(("lower", "upper"), limits, strict=True)
        line = {key: limit for key, limit in sides if np.isfinite(limit)}
        line |= {"indices": rows.indices[span], "coefficients": rows.data[span]}
        records.append({key: _listed(value) for key, value in line.items()})
    return records


def _oracle_record(oracle: EasySet) -> Record:
    """Describe an oracle by its kind and its arguments, for JSON."""
    arguments = oracle.arguments
    record: Record = {"kind": oracle.kind}
    if oracle.kind == "blocks":
        return record | {
            "variables": arguments["rows"].shape[1],
            "rows": _row_records(oracle._rows),
        }
    for key, value in arguments.items():
        record[key] = list(map(_oracle_record, value)) if key == "parts" else _listed(value)
    return record


def _model(document: Record, name: str) -> Model:
    """Build a `Model` from its JSON document."""
    split, row_names, integers = (document.pop(key, None) for key in _OF_PROGRAMS)
    if "vertices" in document:
        raise InputError("oracle must hold only numbers beside its kind, and there are no vertices")
    oracle = _oracle(document["oracle"], np.size(document["costs"]))
    oracle = oracle if split is None else oracle._split_as(split)
    rows = _rows(document.get("rows", []), np.size(document["costs"]))
    arguments: Record = document | rows | {"oracle": oracle}
    model = Model(**arguments, name=name)
    if row_names is not None:
        is_listed = isinstance(row_names, list) and all(type(each) is str for each in row_names)
        if not is_listed or len(row_names) != len(oracle._dualised) or rows["rows"] is not None:
            raise InputError("row_names must hold a text for each row of the oracle's blocks")
        model._assign(_block_row_names=tuple(row_names))
    if integers is not None:
        model._assign(_integers=_integers(integers, len(model.costs)))
    return model


def _integers(fields: Any, size: int) -> Integers:
    """Check and rebuild the record of which binary digits make up each integer variable."""
    try:
        digits = whole_numbers("digits", fields["digits"], (None,))
        lowest = numbers("lowest", fields["lowest"], digits.shape)
        names = range(len(digits)) if fields["names"] is None else list(map(str, fields["names"]))
        if digits.sum() != size or digits.max() > _MOST_DIGITS or len(set(names)) != len(digits):
            raise ValueError
    except (TypeError, ValueError, LookupError):
        raise InputError(
            "integers must hold names, lowest and digits, as lagjax writes them"
        ) from None
    return Integers(names, lowest, digits)


def _oracle(oracle: Any, most_variables: int) -> EasySet:
    """Check an oracle's JSON record, and build the oracle."""
    if not isinstance(oracle, dict) or str(oracle.get("kind")) not in STORABLE:
        raise InputError(f'oracle must be an object whose "kind" is one of {", ".join(STORABLE)}')
    kind = oracle.pop("kind")
    parts = []
    if kind == "blocks":
        size = oracle.get("variables")
        if (
            oracle.keys() != {"variables", "rows"}
            or type(size) is not int
            or not 0 < size <= most_variables
        ):
            raise InputError("oracle blocks must hold its rows, and its number of variables")
        return of_rows(
            checked_rows(
                **{"lower": -np.inf, "upper": np.inf} | _rows(oracle["rows"], size), size=size
            )
        )
    if kind == "product" and isinstance(oracle.get("parts"), list):
        parts = [_oracle(each, most_variables) for each in oracle.pop("parts")]
    try:
        inspect.signature(STORABLE[kind]).bind(*parts, **oracle)
    except TypeError as cause:
        raise InputError(f"oracle {kind}: {cause}") from None
    if not all(map(_is_numeric, oracle.values())):
        raise InputError("oracle must hold only numbers beside its kind, and there are no vertices")
    return STORABLE[kind](*parts, **oracle)


def _rows(listed: object, size: int) -> Record:
    """Check the rows' JSON records, and return them as the keywords of a `Model`."""
    if not isinstance(listed, list):
        raise InputError("rows must be a list of objects")
    for at, row in enumerate(listed):
        known = {"lower", "upper", "indices", "coefficients"}
        if not (
            isinstance(row, dict) and row.keys() <= known and all(map(_is_numeric, row.values()))
        ):
            raise RowError(
                "rows", at, "expected numbers under indices, coefficients, lower and upper"
            )
        try:
            row["indices"] = indices = whole_numbers("indices", row.get("indices", ()), (None,))
            row["coefficients"] = numbers(
                "coefficients", row.get("coefficients", ()), indices.shape
            )
        except InputError as cause:
            raise RowError("rows", at, str(cause)) from None
        if indices.max(initial=0) >= size or repeats(indices).any():
            raise RowError("rows", at, f"its indices must differ, and be below {size}")
    if not listed:
        return {"rows": None}
    starts = np.cumsum([0, *(len(row["indices"]) for row in listed)])
    entries = (np.concatenate([row[key] for row in listed]) for key in ("coefficients", "indices"))
    return {
        "rows": sparse.csr_array((*entries, starts), shape=(len(listed), size)),
        "lower": [row.get("lower", -np.inf) for row in listed],
        "upper": [row.get("upper", np.inf) for row in listed],
    }


def _listed(values: ArrayLike) -> Any:
    """Convert an array to lists, of integers if all its values are whole."""
    array = np.asarray(values)
    is_whole = np.all((array == np.floor(array)) & (np.abs(array) < 2**53))
    return (array.astype(np.int64) if is_whole else array).tolist()


def _array_text(values: ArrayLike) -> str:
    """Write an array as JSON, with a line for each row of a matrix."""
    listed = _listed(values)
    rows = ",\n    ".join(map(json.dumps, listed)) if np.ndim(values) == 2 else ""
    return f"[\n    {rows}\n  ]" if rows else json.dumps(listed)


def _constraint_texts(problem: SpanningTree | Model) -> dict[str, str]:
    """Return the text of each optional constraint that the problem has."""
    arrays = {key: getattr(problem, key, None) for key in _OPTIONAL}
    parts = {
        key: _array_text(each) for key, each in arrays.items() if each is not None and len(each)
    }
    if isinstance(problem, SpanningTree) and problem.budgets:
        budgets = map(_budget_text, problem.budget_names, problem.budgets)
        parts["budgets"] = "[\n    " + ",\n    ".join(budgets) + "\n  ]"
    if isinstance(problem, SpanningTree):
        keywords = problem._keywords()
        for key in filter(keywords.__contains__, OF_NETWORKS):
            value = keywords[key]
            parts[key] = json.dumps(value) if isinstance(value, dict) else _array_text(value)
    if problem.maximise:
        parts["maximise"] = "true"
    return parts


def _budget_text(name: str, budget: tuple[PerEdge, float]) -> str:
    """Write one budget as a JSON object."""
    amounts = _array_text(budget[0])
    limit = _array_text(budget[1])
    return f'{{"name": {json.dumps(name)}, "limit": {limit}, "amounts": {amounts}}}'


def _budgets(listed: object) -> dict[str, tuple[object, object]]:
    """Check the budgets' JSON records, and return their amounts and limits by name."""

    def is_whole(each: object) -> bool:
        if not isinstance(each, dict) or each.keys() != {"name", "limit", "amounts"}:
            return False
        return isinstance(each["name"], str) and all(
            map(_is_numeric, (each["limit"], each["amounts"]))
        )

    if not isinstance(listed, list) or not all(map(is_whole, listed)):
        raise InputError("budgets must be a list of objects with a name, a limit and amounts")
    budgets = {each["name"]: (each["amounts"], each["limit"]) for each in listed}
    if len(budgets) < len(listed):
        raise InputError("budgets must differ in their names")
    return budgets


def _without_repeats(pairs: list[tuple[str, object]]) -> Record:
    """Build a JSON object, but refuse a repeated key, which would silently lose a value."""
    if len(record := dict(pairs)) < len(pairs):
        raise ValueError("a key is given twice")
    return record


def _is_numeric(value: object) -> bool:
    """Tell whether this is a number, a list of numbers, or a list of equally long such lists."""
    entries = value if isinstance(value, list) else [value]
    rows = [row for row in entries if isinstance(row, list)]
    if len(rows) < len(entries):
        rows = [entries]
    equally_long = len(set(map(len, rows))) <= 1
    return equally_long and all({int, float}.issuperset(map(type, row)) for row in rows)


def _labels(vertices: object) -> object:
    """Check the vertices' JSON, and turn each label that is a list into a tuple."""

    def label(value: object, depth: int = 0) -> object:
        if isinstance(value, dict) or depth > 20:
            raise InputError("vertices must be texts, numbers or lists of those")
        return tuple(label(each, depth + 1) for each in value) if isinstance(value, list) else value

    if not (vertices is None or type(vertices) in (int, list)):
        raise InputError("vertices must be a count, or a list of labels")
    return [label(each) for each in vertices] if isinstance(vertices, list) else vertices
