"""The leaves of a beam: a layer of them, and the name of one."""

from dataclasses import dataclass
from typing import Literal

from mlc_model.arrays import Floats, assign, frozen, frozen_edges


@dataclass(frozen=True, eq=False)
class Layer:
    """One layer of a multileaf collimator, at each control point of a beam.

    Positions are in mm at the isocentre. Both banks lie on one signed axis, and a pair is open
    between its left and its right tip. The arrays are copied, and cannot be written to.

    Attributes:
        edges_mm: The `pairs + 1` ascending edges of the leaves, across their travel.
        left_mm: The tips of the bank on the negative side, as `[point, pair]`.
        right_mm: The tips of the other bank, in the same shape.
        edges_assumed: Whether the file gave only the number of leaves, so that `edges_mm` is a
            guess. A machine with as many leaves then puts its own edges in their place.

    Raises:
        InputError: If the shapes disagree, the edges do not ascend, or a value is not finite.
    """

    edges_mm: Floats
    left_mm: Floats
    right_mm: Floats
    edges_assumed: bool = False

    def __post_init__(self) -> None:
        edges = frozen_edges(self.edges_mm, "the leaf edges")
        left = frozen(self.left_mm, "left_mm", (None, len(edges) - 1))
        assign(
            self,
            edges_mm=edges,
            left_mm=left,
            right_mm=frozen(self.right_mm, "right_mm", left.shape),
        )

    @property
    def pairs(self) -> int:
        """The number of leaf pairs."""
        return len(self.edges_mm) - 1


@dataclass(frozen=True)
class Leaf:
    """Names one leaf. Pairs and layers count from 1."""

    pair: int
    bank: Literal["left", "right"]
    layer: int = 1

    def __str__(self) -> str:
        if self.layer > 1:
            return f"{self.bank} leaf {self.pair} of layer {self.layer}"
        return f"{self.bank} leaf {self.pair}"
