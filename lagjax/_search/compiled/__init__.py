"""The host's side of the compiled search: it lays a model out, and looks in between calls."""
