"""Runs the core for many tasks, in chunks. `scheduler.run_tasks` is the one entry."""
