"""Recompute a certificate's bound in plain NumPy float64, for a reader who trusts nothing else.

It imports none of the code that found the bound, except the kstab oracle where one is needed.
"""


class Refuted(Exception):
    """The certificate does not prove its claim."""
