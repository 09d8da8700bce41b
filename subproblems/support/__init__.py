"""Hold what the host's oracles share: time limits, exact numbers, sets of bits and shapes."""
