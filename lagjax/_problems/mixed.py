"""The names in earlier releases' pickled results. `Result` builds a model in their place."""

from lagjax._model.model import Added as Added


class MixedTree:
    pass


class Sides(tuple[object, ...]):
    def __new__(cls, *fields: object) -> "Sides":
        return super().__new__(cls, fields)
