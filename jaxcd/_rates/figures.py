"""What the spectrum of a method on a face says, whether or not `x` is a solution."""

from typing import NamedTuple

from jax import Array

from jaxcd._rates.results import RandomRate


class Speed(NamedTuple):
    """The part of the figures that a search over the scaling needs."""

    rate: Array  # `Rate.transverse`
    trusted: Array
    bottom: Array  # if all blocks move at once, the least eigenvalue of `TH` that is not 0
    top: Array  # its largest among the blocks that are searched along


class Figures(NamedTuple):
    """The fields are those of a `Rate`. `mode` is flat."""

    speed: Speed
    iterate: Array
    objective: Array
    one_step: Array
    bound: Array
    unit_steps: Array
    is_bound: Array
    mode: Array
    random: RandomRate | None = None
