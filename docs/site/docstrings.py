"""A Griffe extension, for the API reference."""

import re

import griffe

_EXAMPLE = re.compile(r"^>>> .*", re.M | re.S)


class Examples(griffe.Extension):
    """A docstring ends in an example with no heading, which Markdown would take for a quotation."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            obj.docstring.value = _EXAMPLE.sub(r"```pycon\n\g<0>\n```", obj.docstring.value)
