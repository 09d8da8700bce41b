"""Find solutions, and run the exact searches that prove them optimal."""
