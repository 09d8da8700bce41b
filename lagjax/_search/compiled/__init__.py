"""Run the host's side of the compiled search, which lays a model out and looks in between calls."""
