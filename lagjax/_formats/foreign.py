"""Formats that lagjax knows by sight and does not read, each with the way in."""

import re
from pathlib import Path

from lagjax._util.errors import InputError

_AS_EDGES = "save its edges as a table with the columns from, to and weight"
_BY_NETWORKX = "load it with networkx, and pass the graph to lagjax.read"
_BINARY = {
    b"PK\x03\x04": "a zip archive; unpack it",
    b"\xd0\xcf\x11\xe0": "an old or a protected workbook; save it as a plain .xlsx or CSV",
    b"PAR1": "a Parquet file; load it with pandas, and pass the DataFrame to lagjax.read",
    b"\x93NUMPY": "a NumPy file; load it, and pass the array to lagjax.read",
    b"\x00\x00\x27\x0a": "a shapefile; export its points as GeoJSON or CSV",
}
_TEXT = {
    r"\?SNDlib": f"SNDlib's native format; {_AS_EDGES}",
    r"%%MatrixMarket": "Matrix Market; load it with scipy.io.mmread, and pass that to lagjax.read",
    r"(?i:\*(vertices|network)\s)": f"a Pajek network; {_BY_NETWORKX}",
    r"(strict\s+)?(di)?graph\b[^\n\[,;]*\s*\{": f"Graphviz's DOT; {_BY_NETWORKX}",
    r"#.*\n# GMT .*\n#": f"an adjacency list of networkx; {_BY_NETWORKX}",
    r"""\[\s*[\[(]\s*[-\d'"]|(\([^()\n]*,[^()\n]*\),?\n){2}""": "a list in brackets; remove them",
    r"<(?s:.{0,1000})<gexf\b|<gexf\b": f"GEXF; {_BY_NETWORKX}",
    r"<(\?xml|!DOCTYPE|!--|html|kml|gpx|osm)\b": f"XML, but not GraphML; {_AS_EDGES}",
    r"""\{(?s:.{0,300})"(multigraph|nodes)"\s*:""": f"a graph in JSON; {_BY_NETWORKX}",
}


def refuse_binary(path: Path, data: bytes) -> None:
    for mark, what in _BINARY.items():
        if data.startswith(mark) and (mark != b"PAR1" or data.endswith(mark)):
            raise InputError(f"{path}: this is {what}")


def refuse_text(path: Path, text: str) -> None:
    head = text[:5000].lstrip()
    for pattern, what in _TEXT.items():
        if re.match(pattern, head) and '"lagjax-instance"' not in head:
            raise InputError(f"{path}:1: this is {what}")
