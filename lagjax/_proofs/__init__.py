"""Files that let someone else check a result, and the checker that checks them."""
