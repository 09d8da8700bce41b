"""The keywords of a TSPLIB file, and the words that belong to each."""

from itertools import pairwise

from lagjax._formats.source import Source

FIXED = "FIXED_EDGES_SECTION", "FIXED_EDGES"
_READ = "NODE_COORD_SECTION", "EDGE_WEIGHT_SECTION", "EDGE_DATA_SECTION", *FIXED
_HARMLESS = "DISPLAY_DATA_SECTION", "TOUR_SECTION"
_SETTINGS = "DIMENSION", "EDGE_WEIGHT_TYPE", "EDGE_WEIGHT_FORMAT", "EDGE_DATA_FORMAT"
# These change the problem too, although their names do not end in _SECTION.
_CHANGING = "CAPACITY", "SCALE"


class Sections:
    """It refuses a file with a part that would change the problem if it were skipped."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.spans: dict[str, range] = {}
        starts = [
            start
            for start, line in source.lines()
            if line[0].isalpha() and source.words[start].upper() not in ("NAN", "INF")
        ]
        for start, end in pairwise([*starts, len(source.words)]):
            self._add(source.words[start].upper(), range(start + 1, end))

    def __contains__(self, keyword: str) -> bool:
        return keyword in self.spans

    def start(self, keyword: str) -> int:
        """The index of the first word after `keyword`."""
        end = len(self.source.words)
        if keyword not in self.spans or self.spans[keyword].start >= end:
            raise self.source.error(end, f"{keyword} is missing; is the file cut short?")
        return self.spans[keyword].start

    def word(self, keyword: str) -> str:
        return self.source.words[self.start(keyword)].upper()

    def up_to_end_of(self, keyword: str) -> Source:
        """The file, cut off where this section ends."""
        self.start(keyword)
        return self.source.first(self.spans[keyword].stop)

    def _add(self, keyword: str, span: range) -> None:
        if keyword in self.spans and keyword in (*_READ, *_SETTINGS):
            raise self.source.error(span.start - 1, f"{keyword} is given twice; keep one")
        unknown = keyword.endswith("_SECTION") and keyword not in (*_READ, *_HARMLESS)
        empty = not span or (len(span) == 1 and self.source.words[span.start] == "-1")
        if (unknown or keyword in _CHANGING) and not empty:
            cause = f"{keyword[:40]} changes the problem, and lagjax cannot honour it"
            raise self.source.error(span.start - 1, f"{cause}; remove it to solve the rest")
        self.spans[keyword] = span
