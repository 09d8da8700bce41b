"""Symmetric TSPLIB files (Reinelt, 1991), with that library's rounding of distances."""

from lagjax._formats.tsplib.assembly import read, recognises

__all__ = ["read", "recognises"]
