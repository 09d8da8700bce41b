"""How the option --columns is written, for a message that offers one."""

import re

from lagjax._formats.tables.roles import key
from lagjax._formats.tables.text_table import Roles


def by_place(roles: Roles) -> str:
    return by_name([], roles)


def by_name(header: list[str], roles: Roles) -> str:
    """A column goes by its number if a shell would change its name, or another has it too."""
    keys = [key(cell) for cell in header]

    def source(column: int) -> str:
        name = header[column] if header else ""
        is_safe = re.fullmatch(r"[A-Za-z]\w*", name, re.A) and keys.count(keys[column]) == 1
        return name if is_safe else str(column + 1)

    return "--columns " + ",".join(f"{role}={source(found[0])}" for role, found in roles.items())
