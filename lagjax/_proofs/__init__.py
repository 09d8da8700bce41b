"""Write the files that let someone else check a result, and provide the checker."""
