"""The methods of `bound`. A new one is a module with its entry, and a line here."""

from dataclasses import replace

from lagjax._bounds.decomposition.ascent import LD
from lagjax._bounds.decomposition.stable_side import KSTAB, MATCHING
from lagjax._bounds.entry import Method, Table, by_name
from lagjax._bounds.linear.conflicts import CONFLICTS
from lagjax._bounds.linear.cuts import CUTS, LINEAR
from lagjax._bounds.linear.degree import DEGREE
from lagjax._bounds.linear.root_lp import LP
from lagjax._bounds.polyhedral.upper_bound import MATCHING_LP
from lagjax._bounds.quadratic.enumeration import FORESTS
from lagjax._bounds.quadratic.levelling import AX92, OP10
from lagjax._bounds.quadratic.rlt import GL, RLT
from lagjax._bounds.quadratic.rlt_with_rows import MIXED_RLT
from lagjax._bounds.quadratic.sec import SEC
from lagjax._bounds.semidefinite.sdp import SDP

# The first of each that fits runs when a call names a rule or iterations, and no method.
BOUNDS: Table[Method] = {
    "mstcc": by_name(CUTS, CONFLICTS, KSTAB, LD, LP, replace(SDP, fallback="cuts")),
    "qmstp": by_name(RLT, GL, AX92, OP10, SEC, FORESTS, replace(SDP, fallback="rlt")),
    "tree": by_name(LINEAR, MIXED_RLT, replace(SDP, fallback="rlt")),
    "wcm": by_name(MATCHING_LP),
    "dcmst": by_name(DEGREE),
    "kstab": by_name(KSTAB, MATCHING, LP, replace(SDP, fallback="lp")),
}


def has_certificates(name: str) -> bool:
    """For some kind of problem."""
    return any(name in methods and methods[name].checker for methods in BOUNDS.values())
