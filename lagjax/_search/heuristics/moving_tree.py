"""A spanning tree that changes by exchanges, and finds the edges across a cut from close by."""

from subproblems.support.shapes import Edges


class MovingTree:
    def __init__(self, size: int, edges: Edges) -> None:
        """It starts with no edges."""
        self.tails, self.heads = edges.T.tolist()
        self._both = (edges[:, 0] ^ edges[:, 1]).tolist()  # one end gives the other
        self._stars: list[list[int]] = [[] for _ in range(size)]
        for edge, ends in enumerate(zip(self.tails, self.heads, strict=True)):
            for end in ends:
                self._stars[end].append(edge)
        self.branches: list[dict[int, int]] = [{} for _ in range(size)]  # from neighbour to edge
        self.edges: set[int] = set()

    def take(self, edge: int) -> None:
        tail = self.tails[edge]
        head = self.heads[edge]
        self.branches[tail][head] = self.branches[head][tail] = edge
        self.edges.add(edge)

    def drop(self, edge: int) -> None:
        tail = self.tails[edge]
        head = self.heads[edge]
        del self.branches[tail][head], self.branches[head][tail]
        self.edges.remove(edge)

    def replacements(self, edge: int, reach: int) -> list[int]:
        """The other edges across the cut of a tree's edge.

        Both sides are explored in step, so the work is that of the smaller one. If both have more
        than `reach` vertices, only the edges between the parts that were seen are found.
        """
        sides = [self.tails[edge]], [self.heads[edge]]
        seen = {*sides[0], *sides[1]}
        both = self._both
        for step in range(reach):
            for side in sides:
                if step == len(side):
                    inside = set(side)
                    return [
                        other
                        for vertex in side
                        for other in self._stars[vertex]
                        if both[other] ^ vertex not in inside and other != edge
                    ]
                for vertex in self.branches[side[step]]:
                    if vertex not in seen:
                        seen.add(vertex)
                        side.append(vertex)
        beyond = set(sides[1])
        return [
            other
            for vertex in sides[0]
            for other in self._stars[vertex]
            if both[other] ^ vertex in beyond and other != edge
        ]
