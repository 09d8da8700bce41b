"""Keep the names that earlier releases' pickled results hold. `Result` replaces them on loading."""

from lagjax._model.model import Added as Added


class MixedTree:
    pass


class Sides(tuple[object, ...]):
    def __new__(cls, *fields: object) -> "Sides":
        return super().__new__(cls, fields)
