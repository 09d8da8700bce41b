"""What the oracles on the host share: limits on time, exact numbers, sets of bits, shapes."""
