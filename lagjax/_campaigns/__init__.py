"""Run campaigns: many runs that a file describes, and that survive being killed."""
