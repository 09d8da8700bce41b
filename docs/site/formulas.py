"""Turn formulas into MathML for MkDocs, which a browser shows with no script or network."""

import html
import re

from latex2mathml.converter import convert

_FORMULA = re.compile(r'<(span|div) class="arithmatex">\s*\\[(\[](.*?)\\[)\]]\s*</\1>', re.S)


def on_page_content(page_html: str, **_: object) -> str:
    return _FORMULA.sub(_as_mathml, page_html)


def _as_mathml(match: re.Match[str]) -> str:
    return convert(html.unescape(match[2]), display="block" if match[1] == "div" else "inline")
