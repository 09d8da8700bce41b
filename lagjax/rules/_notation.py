"""Read and write rules as text, such as `name:setting=value,setting=value`.

It also makes many settings of one rule, as a grid or a random sample.
"""

import itertools
import math
import re
import sys
from collections.abc import Iterable
from importlib import import_module, invalidate_caches
from pathlib import Path
from typing import cast

from lagjax._util.chance import seeded
from lagjax._util.display import Record
from lagjax._util.errors import InputError, check_count, describe
from lagjax.rules._bundle import Bundle
from lagjax.rules._fixed_point import FixedPoint
from lagjax.rules._momentum import Momentum, Rounds
from lagjax.rules._optax import Optax, optimisers
from lagjax.rules._protocol import Default, Rule
from lagjax.rules._subgradient import Deflected, Diminishing, Subgradient
from lagjax.rules._volume import Volume

BUILT_IN = {
    rule.name: rule
    for rule in (Momentum, Subgradient, Deflected, Diminishing, Volume, Rounds, Bundle)
}


def as_rule(rule: object) -> Rule:
    """Return `rule` itself, or the rule that a text or an optax transformation stands for."""
    if isinstance(rule, Rule):
        return rule
    if isinstance(rule, str):
        name, settings = split(rule)
        return build(name, {key: parse_value(key, text) for key, text in settings.items()})
    if hasattr(rule, "init") and hasattr(rule, "update"):
        return Optax(rule)
    if isinstance(rule, type) and issubclass(rule, Rule):
        return _instance_of(rule, {})
    raise InputError(f"{rule!r} is not a rule: pass a name, or an instance of lagjax.rules.Rule")


def split(text: str) -> tuple[str, dict[str, str]]:
    """Split a rule's text into its name and the text of each setting."""
    name, _, rest = text.partition(":")
    name = name.strip() if "." in name else name.strip().lower()
    settings: dict[str, str] = {}
    # A comma that no `name=` follows continues a sweep's list of values.
    for item in filter(str.strip, re.split(r",(?=[^,]*=|\s*$)", rest)):
        key, equals, value = (part.strip() for part in item.partition("="))
        if not equals or key in settings:
            raise InputError(f"{text!r}: write each setting once, as in name:key=value,key=value")
        settings[key] = value
    return name, settings


def build(name: str, settings: Record) -> Rule:
    """Return the rule of this name, with these settings."""
    if name in BUILT_IN:
        return BUILT_IN[name]()._replace(**settings)
    if name == Default.name:
        return Default()._replace(**settings)
    if name == FixedPoint.name:
        return FixedPoint()._replace(**settings)
    if name in optimisers():
        return Optax(name, **settings)
    if users_class := _imported(name) if "." in name else _defined(Rule).get(name):
        return _instance_of(users_class, settings)
    choices = f"{', '.join(BUILT_IN)}, an optax optimiser such as adam, or your own module.Class"
    raise InputError(f"unknown rule {name!r}; choose from {choices}")


# These functions find a user's own rules.


def _instance_of(kind: type[Rule], settings: Record) -> Rule:
    """Make a rule of the user's class, and name its settings if these do not fit."""
    try:
        return kind(**settings)
    except TypeError as error:
        choices = ", ".join(kind._defaults) or "it has none"
        raise InputError(f"{kind.name}: {error}; its settings are: {choices}") from None


def _defined(base: type[Rule]) -> dict[str, type[Rule]]:
    """Return the user's subclasses of `base` by name.

    Of two with one name the later wins, as it should after a notebook's cell has run again.
    """
    classes = {}
    for kind in base.__subclasses__():
        if _is_users(kind):
            classes[kind.name.lower()] = kind
        classes.update(_defined(kind))
    return classes


def _is_users(kind: type[Rule]) -> bool:
    return not kind.__module__.startswith("lagjax.")


def _imported(name: str) -> type[Rule]:
    """Import the rule class that `module.Class` names."""
    module, _, class_name = name.rpartition(".")
    try:
        kind = getattr(import_module(module), class_name)
    except Exception as error:
        raise InputError(f"the rule {name} cannot be imported: {describe(error)}") from error
    if not (isinstance(kind, type) and issubclass(kind, Rule)):
        raise InputError(f"{name} is not a subclass of lagjax.rules.Rule")
    return kind


def look_in(folder: Path, rules: Iterable[str]) -> None:
    """Let rules that name a module find it in this folder too, after all the usual places."""
    if any("." in split(text)[0] for text in rules) and str(folder.resolve()) not in sys.path:
        sys.path.append(str(folder.resolve()))
        invalidate_caches()


def in_full(rule: Rule) -> str:
    """Return the rule's text, in a form by which a new process can find its class."""
    kind = type(rule)
    if not _is_users(kind):
        return str(rule)
    return f"{kind.__module__}.{kind.__name__}{str(rule).removeprefix(rule.name)}"


# This function reads a setting's value.


def parse_value(key: str, text: str) -> bool | int | float:
    """Parse a setting's text as a truth value, an integer or a float."""
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    try:
        return int(text) if text.isdecimal() else float(text)
    except ValueError:
        raise InputError(f"the setting {key} must be a number, not {text!r}") from None


# These functions make many settings of one rule, from Python or from text.

_MOST_SETTINGS = 100_000


def grid(rule: Rule | str, **values: Iterable[object]) -> list[Rule]:
    """Vary a rule over a grid of settings.

    Args:
        rule: a rule, or its text.
        values: a list for each setting that varies.

    Returns:
        A rule for each combination.

    >>> [str(rule) for rule in lagjax.rules.grid("volume", alpha=[0.1, 0.2])]
    ['volume:alpha=0.1', 'volume:alpha=0.2']
    """
    base = as_rule(rule)
    choices = [_choices(key, each) for key, each in values.items()]
    _check_size(math.prod(map(len, choices)))
    rows = itertools.product(*choices)
    return [base._replace(**dict(zip(values, row, strict=True))) for row in rows]


def sample(
    rule: Rule | str, count: int, *, seed: int = 0, **ranges: Iterable[object]
) -> list[Rule]:
    """Draw random settings of a rule.

    Args:
        rule: a rule, or its text.
        count: how many to draw.
        seed: of the draws.
        ranges: for each setting that varies, a list or a tuple (low, high). A positive range that
            spans a factor of ten or more is sampled on a logarithmic scale.

    Returns:
        The rules.

    >>> len(lagjax.rules.sample("momentum", 5, size=(0.1, 10)))
    5
    """
    check_count("the number of samples", count)
    check_count("seed", seed, 0)
    _check_size(count)
    base = as_rule(rule)
    random = seeded(seed)

    def draw(key: str, values: Iterable[object]) -> object:
        if isinstance(values, tuple) and len(values) == 2:
            low, high = cast(tuple[float, float], values)
            return _between(low, high, random.random())
        choices = _choices(key, values)
        return choices[random.integers(len(choices))]

    return [base._replace(**{k: draw(k, v) for k, v in ranges.items()}) for _ in range(count)]


def expand(rules: object, samples: int | None = None, seed: int = 0) -> list[Rule]:
    """List the distinct rules in a rule, a text with lists and ranges, or nested lists."""
    if isinstance(rules, str):
        expanded = _from_text(rules, samples, seed)
    # The transformations of optax are tuples.
    elif isinstance(rules, Iterable) and not hasattr(rules, "update"):
        expanded = [rule for each in rules for rule in expand(each, samples, seed)]
    else:
        expanded = [as_rule(rules)]
    return list({(type(rule), repr(rule)): rule for rule in expanded}.values())


def _from_text(text: str, samples: int | None, seed: int) -> list[Rule]:
    """Expand a rule's text into a grid of rules, or into a random sample of them."""
    name, settings = split(text)
    values = {key: _parse(key, each) for key, each in settings.items()}
    base = build(name, {key: each[0] for key, each in values.items()})
    if samples is not None:
        return sample(base, samples, seed=seed, **values)
    for key, each in values.items():
        if isinstance(each, tuple):
            example = f"{key}={settings[key]}/5"
            raise InputError(f"a range needs a number of points, as in {example}, or samples")
    return grid(base, **values)


def _parse(key: str, text: str) -> list[float] | tuple[float, float]:
    """Read `a,b,c` or `low..high/points` as a list, and `low..high` as a tuple."""
    if ".." not in text:
        return [parse_value(key, each.strip()) for each in text.split(",")]
    ends, slash, points = text.partition("/")
    low, high = (parse_value(key, each.strip()) for each in ends.split("..", 1))
    if not (math.isfinite(low) and math.isfinite(high) and low <= high):
        raise InputError(f"{key}={text}: write a range as low..high")
    if not slash:
        return low, high
    count = parse_value(key, points)
    check_count(f"the number of points of {key}", count, 2)
    _check_size(int(count))
    return [low, *(_between(low, high, i / (count - 1)) for i in range(1, int(count) - 1)), high]


def _between(low: float, high: float, share: float) -> float:
    """Return the value at this share of a range, on a logarithmic scale if the range is wide."""
    logarithmic = low > 0 and high >= 10 * low
    value = low * (high / low) ** share if logarithmic else low + share * (high - low)
    # Few digits keep a winner short to type, and still resolve a narrow range.
    digits = 3 if logarithmic or low == high else 3 + math.log10(max(-low, high) / (high - low))
    return min(max(float(f"{value:.{max(round(digits), 3)}g}"), low), high)


def _choices(key: str, values: object) -> list[object]:
    """Return a setting's values as a list of plain Python values."""
    choices = list(values) if isinstance(values, Iterable) else [values]
    if not choices:
        raise InputError(f"the setting {key} has no values")
    return [each.item() if hasattr(each, "item") else each for each in choices]


def _check_size(count: int) -> None:
    if count > _MOST_SETTINGS:
        raise InputError(f"{count:,} settings are more than {_MOST_SETTINGS:,}; take a sample")
