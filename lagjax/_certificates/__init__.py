"""Files that let someone else check a result: certificates of bounds, and solutions."""
