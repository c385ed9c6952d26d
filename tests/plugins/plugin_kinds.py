"""One plug-in that holds every kind of thing that a fingerprint must see."""

import abc
import collections
import enum
import functools
import math
import operator
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

POWER = 2
WEIGHTS = np.ones(3)
MASKED = np.ma.array([1.0, 1e20], mask=[False, False])
UNUSED = 1
COMBINE = np.add
FOLD = np.multiply.reduce
STEPS = {np.floor, math.sin, "x"}
PATTERN = re.compile("a+")
TABLE = collections.defaultdict(int)
FOLDER = Path("here")
PICK = operator.itemgetter(0)
LOW, HIGH = (lambda x: x - 7), (lambda x: x + 7)
CHOSEN = LOW


class Mode(enum.Enum):
    FAST = 1
    SLOW = 2


class Pair(NamedTuple):
    left: int = 11

    def twice(self):
        return self.left * 22


@dataclass(frozen=True)
class Options:
    depth: int = 3
    extras: list = field(default_factory=list)


class Base(abc.ABC):
    @abc.abstractmethod
    def score(self, x): ...


class Scorer(Base):
    clip = staticmethod(np.fmax)

    def score(self, x):
        self.last = x
        return x + 1

    @functools.cached_property
    def offset(self):
        return 13


class Scaled:
    def __init__(self, function, factor):
        functools.update_wrapper(self, function)
        self.factor = factor

    def __call__(self):
        return self.factor * self.__wrapped__()


@functools.cache
def shift():
    return 0.5


scaled = Scaled(shift, 17)
held = (MASKED, FOLD, STEPS, PATTERN, TABLE, FOLDER, PICK, Mode.FAST, Pair(), Options(), norm)


def norms(A: np.ndarray, axis=0, *, pick=np.maximum):
    sums = (A**POWER).sum(axis, keepdims=False)
    return pick(COMBINE(sums * WEIGHTS, scaled()), CHOSEN(len(held)))


def make(sign):
    def mine(A):
        """Sort by norm."""
        if A.dtype.kind not in {"f", "c", "i"}:
            raise TypeError(f"{A.dtype!r:>{POWER}} is no number")
        return np.argsort([Scorer().score(sign * x) for x in norms(A)])

    return mine


mine = make(1)
mine.note = "a"
