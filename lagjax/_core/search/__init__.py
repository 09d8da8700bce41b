"""Run branch-and-bound as one compiled loop, for any linear model with a traced oracle.

Every array of the lanes has them as its last axis. All of it is traced in 64-bit mode.
"""
