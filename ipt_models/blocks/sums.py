"""Statistics of a block that add up to the statistic of all rows."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .block import Array


def add(left: Any, right: Any) -> Any:
    """Add tuples by position and dicts by key; lists join, and None stands for no rows."""
    if left is None:
        return right
    if right is None:
        return left
    if isinstance(left, tuple):
        return tuple(map(add, left, right))
    if isinstance(left, dict):
        return left | {key: add(left.get(key), value) for key, value in right.items()}
    return left + right


def label_codes(labels: Sequence[Array]) -> tuple[Array, Array]:
    """Numbers each row's combination of labels, and gives a row that has each."""
    codes = pd.factorize(labels[0])[0]
    for more in labels[1:]:
        inner, distinct = pd.factorize(more)
        codes = pd.factorize(codes * len(distinct) + inner)[0]
    examples = np.empty(codes.max() + 1, dtype=np.intp)
    examples[codes] = np.arange(len(codes))
    return codes, examples


def sum_by_label(labels: Sequence[Array], values: Array) -> tuple[list[Array], Array]:
    """Each distinct combination of labels, and the sum of its rows."""
    codes, examples = label_codes(labels)
    sums = np.array([np.bincount(codes, column) for column in values.T]).T
    return [label[examples] for label in labels], sums


@dataclass
class SumsByLabel:
    labels: Array
    sums: Array

    @classmethod
    def of(cls, labels: Array, values: Array) -> "SumsByLabel":
        [distinct], sums = sum_by_label([labels], values)
        return cls(distinct, sums)

    def __add__(self, other: "SumsByLabel") -> "SumsByLabel":
        labels = np.concatenate([self.labels, other.labels])
        return SumsByLabel.of(labels, np.concatenate([self.sums, other.sums]))


@dataclass
class Spread:
    """Weighted means and centred cross-products, pooled without cancellation."""

    weight: float
    mean: Array
    squares: Array

    @classmethod
    def of(cls, values: Array, weight: Array) -> "Spread":
        total = weight.sum()
        mean = weight @ values / total
        centred = values.T - mean[:, None]
        if weight.min() == weight.max():
            return cls(total, mean, (centred @ centred.T) * weight[0])
        centred *= np.sqrt(weight)
        return cls(total, mean, centred @ centred.T)

    def __add__(self, other: "Spread") -> "Spread":
        weight = self.weight + other.weight
        gap, share = other.mean - self.mean, other.weight / weight
        between = np.outer(gap, gap * (self.weight * share))
        return Spread(weight, self.mean + share * gap, self.squares + other.squares + between)


@dataclass
class Triangle:
    """The R of a QR decomposition: a cross-product that has lost no digits to squaring."""

    factor: Array

    @classmethod
    def of(cls, values: Array) -> "Triangle":
        return cls(np.asarray(np.linalg.qr(values, mode="r")))

    def __add__(self, other: "Triangle") -> "Triangle":
        return Triangle.of(np.vstack([self.factor, other.factor]))


@dataclass
class Range:
    """The least and greatest value of each column."""

    low: Array
    high: Array

    @classmethod
    def of(cls, values: Array) -> "Range":
        return cls(values.min(axis=0), values.max(axis=0))

    def __add__(self, other: "Range") -> "Range":
        return Range(np.minimum(self.low, other.low), np.maximum(self.high, other.high))


@dataclass
class Largest:
    """The few rows with the highest scores."""

    count: int
    scores: Array
    rows: Array

    @classmethod
    def of(cls, count: int, scores: Array, rows: Array) -> "Largest":
        if len(scores) > count:
            best = np.argpartition(scores, -count)[-count:]
            scores, rows = scores[best], rows[best]
        return cls(count, scores, np.asarray(rows))

    def __add__(self, other: "Largest") -> "Largest":
        scores = np.concatenate([self.scores, other.scores])
        return Largest.of(self.count, scores, np.concatenate([self.rows, other.rows]))
