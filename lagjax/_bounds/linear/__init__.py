"""Bounds that dualise linear rows on a spanning tree."""
