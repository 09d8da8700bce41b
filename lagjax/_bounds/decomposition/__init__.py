"""Bounds that call the exact kstab oracle."""
