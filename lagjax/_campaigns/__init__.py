"""Campaigns: many runs, described in a file, that survive being killed."""
