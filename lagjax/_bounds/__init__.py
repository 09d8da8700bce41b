"""The lower bounds, one to a module. `methods.py` lists them."""
