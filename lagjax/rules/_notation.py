"""Rules written as text: `name` or `name:setting=value,setting=value`."""

import re

from lagjax._util.display import Record
from lagjax._util.errors import InputError
from lagjax.rules._fixed_point import FixedPoint
from lagjax.rules._momentum import Momentum
from lagjax.rules._optax import Optax, optimisers
from lagjax.rules._protocol import Rule
from lagjax.rules._subgradient import Deflected, Diminishing, Subgradient
from lagjax.rules._volume import Volume

BUILT_IN = {rule.name: rule for rule in (Momentum, Subgradient, Deflected, Diminishing, Volume)}


def as_rule(rule: object) -> Rule:
    """`rule` itself, or the rule that a text or an optax transformation stands for."""
    if isinstance(rule, Rule):
        return rule
    if isinstance(rule, str):
        name, settings = split(rule)
        return build(name, {key: parse_value(key, text) for key, text in settings.items()})
    if hasattr(rule, "init") and hasattr(rule, "update"):
        return Optax(rule)
    raise InputError(f"{rule!r} is not a rule: pass a name, or an instance of lagjax.rules.Rule")


def split(text: str) -> tuple[str, dict[str, str]]:
    """The rule's name, and the text of each setting."""
    name, _, rest = text.partition(":")
    settings: dict[str, str] = {}
    if not rest:
        return name.strip().lower(), settings
    # A comma that no `name=` follows continues a sweep's list of values.
    for item in filter(str.strip, re.split(r",(?=[^,]*=|\s*$)", rest)):
        key, equals, value = (part.strip() for part in item.partition("="))
        if not equals or key in settings:
            raise InputError(f"{text!r}: write each setting once, as in name:key=value,key=value")
        settings[key] = value
    return name.strip().lower(), settings


def build(name: str, settings: Record) -> Rule:
    if name in BUILT_IN:
        return BUILT_IN[name]()._replace(**settings)
    if name == FixedPoint.name:
        return FixedPoint()._replace(**settings)
    if name in optimisers():
        return Optax(name, **settings)
    choices = f"{', '.join(BUILT_IN)}, or an optax optimiser such as adam"
    raise InputError(f"unknown rule {name!r}; choose from {choices}")


def parse_value(key: str, text: str) -> bool | int | float:
    if text.lower() in ("true", "false"):
        return text.lower() == "true"
    try:
        return int(text) if text.isdecimal() else float(text)
    except ValueError:
        raise InputError(f"the setting {key} must be a number, not {text!r}") from None
