"""The shapes of problem. All problems of one `Case` share a compilation."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np


class Part(NamedTuple):
    """One array of variables: `count` blocks of `width` entries, each with rows of its own."""

    kind: str
    count: int
    width: int
    inequalities: int = 0
    equations: int = 0
    sparse: bool = False
    priced: bool = False

    @property
    def height(self):
        return self.inequalities + self.equations


SETS = {
    "box": [Part("box", 1, 4)],
    "simplex": [Part("simplex", 1, 4, 0, 1)],
    "simplices": [Part("simplex", 2, 3, 0, 1)],
    "section": [Part("section", 1, 4, 0, 1)],
    "sections": [Part("section", 2, 3, 0, 1)],
    "polygon": [Part("polyhedron", 1, 2, 3)],
    "inequalities": [Part("polyhedron", 1, 3, 4)],
    "equations": [Part("polyhedron", 1, 4, 0, 2)],
    "polyhedron": [Part("polyhedron", 1, 4, 3, 1)],
    "stacked": [Part("polyhedron", 2, 2, 2)],
    "product": [Part("box", 1, 1), Part("simplex", 1, 3, 0, 1), Part("polyhedron", 1, 2, 2)],
    "sparse": [Part("polyhedron", 1, 5, 4, 1, sparse=True)],
    "l1": [Part("l1", 1, 4)],
    "priced": [Part("polyhedron", 1, 3, 3, 1, priced=True)],
    "sparse-priced": [Part("polyhedron", 1, 4, 4, sparse=True, priced=True)],
    "kinked-product": [Part("l1", 1, 2), Part("polyhedron", 1, 2, 2, priced=True)],
}
OBJECTIVES = (
    "quadratic",
    "squares",
    "sparse-quadratic",
    "sparse-squares",
    "linear-model",
    "function",
    "project",
)
# "shared" batches problems whose matrices vmap does not batch, GROUP at a time.
CALLS = ("vmap", "single", "shared", "eager")
GROUP = 8
MODES = (
    "none",
    "forward",
    "reverse",
    "forward-forward",
    "forward-reverse",
    "reverse-forward",
    "reverse-reverse",
)


@dataclass(frozen=True)
class Case:
    """A set, an objective and a way to call and to differentiate. `grow` multiplies the sizes."""

    set: str = "polyhedron"
    objective: str = "quadratic"
    dtype: str = "float64"
    call: str = "vmap"
    mode: str = "none"
    grow: int = 1

    @cached_property
    def parts(self):
        return [self._grown(part) for part in SETS[self.set]]

    def _grown(self, part):
        if part.count > 1:
            return part._replace(count=part.count * self.grow)
        rows = max(1, self.grow // 2) if part.kind == "polyhedron" else 1
        return part._replace(
            width=part.width * self.grow,
            inequalities=part.inequalities * rows,
            equations=part.equations * rows,
        )

    @cached_property
    def blocks(self):
        """The part, the entries and the rows of each block."""
        found, entry, row = [], 0, 0
        for part in self.parts:
            for _ in range(part.count):
                entries = np.arange(entry, entry + part.width)
                found.append((part, entries, np.arange(row, row + part.height)))
                entry, row = entry + part.width, row + part.height
        return found

    def per_entry(self, value):
        """`value(part, number of the block)` for each entry."""
        return np.array([value(b[0], i) for i, b in enumerate(self.blocks) for _ in b[1]])

    def per_row(self, value, dtype=bool):
        """`value(part, number of the block)` for each row."""
        return np.array([value(b[0], i) for i, b in enumerate(self.blocks) for _ in b[2]], dtype)

    @cached_property
    def is_equation(self):
        flags = [i >= part.inequalities for part, _, _ in self.blocks for i in range(part.height)]
        return np.array(flags, bool)

    @cached_property
    def in_simplex(self):
        return self.per_entry(lambda part, _: part.kind == "simplex")

    @cached_property
    def is_total(self):
        """Which rows are the sum over a simplex."""
        return self.per_row(lambda part, _: part.kind == "simplex")

    @cached_property
    def anchors(self):
        """An entry for each row of a grown problem, which keeps its many rows independent."""
        mask = np.zeros((self.rows, self.size), bool)
        for part, entries, rows in self.blocks if self.grow > 1 else ():
            mask[rows, entries[np.arange(part.height) * part.width // max(part.height, 1)]] = True
        return mask

    @property
    def size(self):
        return len(self.in_simplex)

    @property
    def rows(self):
        return len(self.is_equation)

    @property
    def is_opaque(self):
        """Whether the objective hides its terms from the solver."""
        return self.objective in ("linear-model", "function")

    @property
    def has_squares(self):
        return self.is_opaque or self.objective.endswith("squares")

    @property
    def order(self):
        return 0 if self.mode == "none" else len(self.mode.split("-"))

    @property
    def eps(self):
        return float(np.finfo(self.dtype).eps)
