"""Solutions, and the exact searches that prove them."""
