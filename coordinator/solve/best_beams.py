"""Which of the beams so far are the best, lane by lane. The stations hold the beams; this holds their scores."""

import math
from typing import NamedTuple

import numpy as np

from vhetnet.common.maths.batch import Array, Lanes, every, mean
from vhetnet.common.maths.utility import decibels
from vhetnet.coordinator.solve.problem import Problem

COST_PER_DB_MISSED = 10
"""Among beams that miss the floor, each dB that a user lacks weighs this much against the objective."""


class Verdict(NamedTuple):
    """On the lanes that were offered."""

    objective: Array
    better: Array  # a mask of those whose beams are the best so far


class BestBeams:
    """Beams that meet the floor beat all that do not, which are ranked mainly by how far they miss it."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.sinr: Array | None = None
        """Of the best beams; None until some are offered."""
        self.meets_floor = np.zeros(problem.lanes, bool)
        """The lanes that have had beams which meet the floor, as all beams do if there is none."""
        self._score = np.full(problem.lanes, -np.inf)
        self._objective = np.zeros(problem.lanes)  # of the best beams; without a floor it is the score
        self._news = np.zeros(problem.lanes, bool)

    def offer(self, lanes: Lanes, sinr: Array) -> Verdict:
        """Score the lanes' new beams by their SINR."""
        problem = self._problem
        score = objective = problem.objective(lanes, sinr)
        if problem.least_sinr:
            lacking_db = np.maximum(10 * math.log10(problem.least_sinr) - decibels(sinr), 0)
            missed_db = lacking_db.sum(1, where=problem.weights[lanes] > 0)
            score, meets_floor = objective - COST_PER_DB_MISSED * missed_db, missed_db == 0
            better = np.where(meets_floor == self.meets_floor[lanes], score > self._score[lanes], meets_floor)
            self.meets_floor[lanes] |= meets_floor
        else:
            better = score > self._score[lanes]
            self.meets_floor[lanes] |= better
        if self.sinr is None:
            self.sinr = np.zeros_like(problem.weights)
        if every(better):
            self.sinr[lanes], self._score[lanes], self._objective[lanes] = sinr, score, objective
        else:
            self.sinr[lanes] = np.where(better[:, None], sinr, self.sinr[lanes])
            self._score[lanes] = np.where(better, score, self._score[lanes])
            self._objective[lanes] = np.where(better, objective, self._objective[lanes])
        self._news[lanes] = better
        return Verdict(objective, better)

    def take_news(self) -> Array:
        """A mask of the lanes whose last beams are the best, unless an earlier call has already said so."""
        news, self._news = self._news, np.zeros(len(self._news), bool)
        return news

    def mean_objective(self) -> float | None:
        return None if self.sinr is None else mean(self._objective)
