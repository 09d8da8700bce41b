"""Extend Griffe, so that the API reference shows the docstrings' examples."""

import re

import griffe

_EXAMPLE = re.compile(r"^>>> .*", re.M | re.S)


class Examples(griffe.Extension):
    """Griffe fences each docstring's example, which Markdown would else take for a quotation."""

    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            obj.docstring.value = _EXAMPLE.sub(r"```pycon\n\g<0>\n```", obj.docstring.value)
