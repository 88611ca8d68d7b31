"""For callers that still name their utility with a string."""

from vhetnet.common.maths.batch import Array
from vhetnet.common.maths.stream_map import StreamMap
from vhetnet.common.objectives import UTILITIES, Objective
from vhetnet.common.objectives import switched_off as switched_off
from vhetnet.coordinator.solvers import elasticities


def value_of_se(name: str, se: Array, weights: Array) -> Array:
    return UTILITIES[name].value(se, weights)


def next_elasticity(name: str, sinr: Array, weights: Array, previous: Array) -> Array:
    return elasticities.next_elasticity(Objective(UTILITIES[name], StreamMap(sinr.shape[1])), sinr, weights, previous)


def first_elasticity(name: str, sinr: Array, weights: Array) -> Array:
    return elasticities.first_elasticity(Objective(UTILITIES[name], StreamMap(sinr.shape[1])), sinr, weights)
