"""Find good solutions, from multipliers and by local search. Each is checked before it counts."""
