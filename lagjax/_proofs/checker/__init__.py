"""Recompute a certificate's bound in plain NumPy, for a reader who trusts nothing else.

It imports none of the code that found the bound, except the kstab oracle where one is needed.
Each step is exact or rounds down, so what comes out is a bound whatever the certificate holds.
"""


class Refuted(Exception):
    """The certificate does not prove its claim."""
