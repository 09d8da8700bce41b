"""Connected matchings (Samer's thesis, §2.3 and §3). All here minimises the negated weight.

The variables are x for each edge, followed by y_v = x(δ(v)) for each vertex.
"""
