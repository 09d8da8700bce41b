"""Read a user's own tables, as spreadsheets and people save them."""
