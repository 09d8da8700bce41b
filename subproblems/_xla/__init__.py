"""The plumbing for XLA. Outside this package, use `subproblems.kernels` and `.compilation`."""
