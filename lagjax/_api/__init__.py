"""Provide the public calls, which check their arguments, run the steps and build the `Result`."""
