"""`sdp`: the semidefinite bound, for qmstp, mstcc and kstab. docs/methods.md derives it."""

from lagjax._relaxations.semidefinite.formulation import Semidefinite

__all__ = ["Semidefinite"]
