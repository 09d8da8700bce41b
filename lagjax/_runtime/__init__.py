"""Run the compiled loop for many tasks, in chunks. The one entry is `scheduler.run_tasks`."""
