"""Make XLA compile fast code. Other packages use `subproblems.kernels` and `.compilation`."""
