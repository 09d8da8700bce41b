"""Files that let someone else check a result, and the referee that checks them."""
