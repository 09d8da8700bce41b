"""The integer programs for connected matchings."""
