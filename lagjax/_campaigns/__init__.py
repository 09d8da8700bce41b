"""Campaigns: many runs, described in a file, that survive being killed."""

from lagjax._campaigns.resuming import run

__all__ = ["run"]
