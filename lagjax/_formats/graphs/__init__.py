"""Graphs with attributes: networkx's objects, and the files that hold such graphs."""
