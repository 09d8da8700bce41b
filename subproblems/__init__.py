"""Oracles for Lagrangean relaxations: arrays in, arrays out. Nothing here imports lagjax."""
