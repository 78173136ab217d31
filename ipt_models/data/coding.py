"""patsy's rules for naming, ordering and coding columns, recorded as plain data."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import product
from math import prod
from typing import Any

import numpy as np
import patsy
from scipy import sparse

from ..blocks.block import Array
from ..errors import DataError, listing, suggestion
from .evaluation import MOST_LEVELS, MOST_TERMS, Categories
from .formula import Terms


@dataclass
class Kind:
    """What a factor turned out to be: `width` columns of numbers, or these `levels`."""

    name: str
    width: int = 0
    levels: list[Any] | None = None
    order: list[Any] | None = None
    contrast: Any = None
    origin: str = "C"

    @classmethod
    def of(cls, name: str, value: Array | Categories) -> "Kind":
        if isinstance(value, Categories):
            return cls(name, 0, value.values, value.order, value.contrast, value.origin)
        return cls(name, 1 if value.ndim == 1 else value.shape[1])

    @property
    def boolean(self) -> bool:
        return self.levels is not None and all(isinstance(level, bool) for level in self.levels)

    def __add__(self, other: "Kind") -> "Kind":
        if self.levels is not None and other.levels is not None:
            levels = list(dict.fromkeys(self.levels + other.levels))
            origin = other.origin if self.origin == "text" else self.origin
            return Kind(self.name, 0, levels, _one_order(self, other), self.contrast, origin)
        wide, narrow = (self, other) if self.width >= other.width else (other, self)
        if wide.width == narrow.width or (wide.width == 1 and narrow.boolean):
            return wide
        raise DataError(
            f"The term {self.name!r} holds numbers in one sample or partition and categories in "
            "another. Give it the same type in all."
        )

    @property
    def reference(self) -> Any:
        """The level that the formula named in Treatment(...), if any."""
        return self.contrast.reference if isinstance(self.contrast, patsy.Treatment) else None

    @property
    def is_arranged(self) -> bool:
        """Whether someone chose the levels' order, as it is not the one that sorting gives."""
        return self.origin == "listed" or self.levels != _sorted(self.levels or [])

    def settled(self) -> "Kind":
        """With the levels in order, and a contrast that still means what it did once the declared
        levels that no row has are gone."""
        levels = self._sorted_levels()
        declared, contrast = self.order or levels, self.contrast
        if isinstance(contrast, patsy.Treatment) and contrast.reference is not None:
            contrast = patsy.Treatment(self._named(contrast.reference, declared, levels))
        elif isinstance(contrast, patsy.Sum) and contrast.omit is not None:
            contrast = patsy.Sum(self._named(contrast.omit, declared, levels))
        elif (contrast is patsy.Poly or isinstance(contrast, patsy.Poly)) and declared != levels:
            scores = getattr(contrast, "scores", None)
            scores = range(len(declared)) if scores is None else scores
            if len(scores) == len(declared):
                contrast = patsy.Poly([scores[declared.index(level)] for level in levels])
        return replace(self, levels=levels, contrast=contrast)

    def _named(self, given: Any, declared: list[Any], levels: list[Any]) -> Any:
        """As in patsy, an integer that is not a level is a position."""
        if given not in declared and isinstance(given, int) and abs(given + 0.5) < len(declared):
            given = declared[given]
        if given not in levels:
            cause = "no row in use has it" if given in declared else "it is not a level"
            raise DataError(
                f"{self.name} names {given!r} as its reference, but {cause}. "
                + suggestion(given, levels)
            )
        return levels[levels.index(given)]

    def _sorted_levels(self) -> list[Any]:
        assert self.levels is not None
        if self.order is None:
            return _sorted(self.levels)
        seen = set(self.levels)
        if unknown := seen.difference(self.order):
            raise DataError(f"{self.name!r} has values outside its levels: {listing(unknown)}.")
        return [level for level in self.order if level in seen]


def _sorted(levels: list[Any]) -> list[Any]:
    try:
        return sorted(levels)
    except TypeError:
        return sorted(levels, key=lambda level: (type(level).__name__, level))


def _one_order(first: Kind, second: Kind) -> list[Any] | None:
    """An order that covers both parts' levels; None, to sort them, if neither chose one."""
    declared = [kind.order for kind in (first, second) if kind.order is not None]
    chosen = [order for order in declared if order != _sorted(order)]
    if not chosen and not (len(declared) == 2 and declared[0] == declared[1]):
        return None
    order = (chosen or declared)[0]
    others = {level for kind in (first, second) for level in kind.levels or ()}.difference(order)
    return order + _sorted(list(others))


@dataclass
class Coding:
    """Column names, each term's columns, and the products of factors that fill them in order."""

    names: list[str]
    spans: dict[str, tuple[int, int]]
    # For each factor of a product, its contrast matrix, or None if it is numeric. A long
    # factor's is sparse.
    products: list[dict[str, Any]]


MOST_WRITTEN = 64
_known: dict[Any, Coding] = {}


def code_terms(terms: Terms, kinds: Mapping[str, Kind]) -> Coding:
    """patsy's coding, found from one stand-in row and remembered, as it costs more than a fit."""
    if any(kind.contrast is not None for kind in kinds.values()):
        return _ask_patsy(terms, kinds)
    key = (terms, tuple((name, kind.width or repr(kind.levels)) for name, kind in kinds.items()))
    if (coding := _known.get(key)) is None:
        coding = _ask_patsy(terms, kinds)
        if len(_known) >= 64:
            _known.clear()
        if len(coding.names) <= 600:
            _known[key] = coding
    return coding


def _ask_patsy(terms: Terms, kinds: Mapping[str, Kind]) -> Coding:
    """patsy would write out a long factor's contrasts, so it is shown just three of the levels."""
    _check_size(terms, kinds)
    long = {
        name: kind
        for name, kind in kinds.items()
        if len(kind.levels or ()) > MOST_WRITTEN
        and (
            kind.contrast is None
            or kind.contrast is patsy.Treatment
            or isinstance(kind.contrast, patsy.Treatment)
        )
    }
    kinds = {**kinds, **{name: Kind(name, levels=[0, 1, 2]) for name in long}}
    row = {
        name: np.zeros((1, kind.width))
        if kind.levels is None
        else patsy.builtins.C(kind.levels[:1], kind.contrast, kind.levels)
        for name, kind in kinds.items()
    }
    described = [patsy.Term([patsy.LookupFactor(name) for name in term]) for term in terms]
    try:
        [info] = patsy.design_matrix_builders([described], lambda: [row], patsy.EvalEnvironment([]))
    except (patsy.PatsyError, ValueError, IndexError) as error:
        raise DataError(f"The formula's categories cannot be coded: {error}") from None
    coding = Coding([], {}, [])
    for term, subterms in info.term_codings.items():
        start = len(coding.names)
        for subterm in subterms:
            pieces = {
                f.name(): _columns_of(
                    long.get(f.name(), kinds[f.name()]),
                    subterm.contrast_matrices.get(f),
                    f.name() in long,
                )
                for f in subterm.factors
            }
            coding.products.append({name: contrast for name, (contrast, _) in pieces.items()})
            labels = [
                [name + suffix for suffix in suffixes] for name, (_, suffixes) in pieces.items()
            ]
            # The first factor varies fastest.
            coding.names += [":".join(each[::-1]) or "Intercept" for each in product(*labels[::-1])]
        coding.spans[term.name()] = (start, len(coding.names))
    return coding


def _columns_of(
    kind: Kind, contrast: patsy.ContrastMatrix | None, long: bool
) -> tuple[Any, list[str]]:
    """A factor's contrast matrix within one product, and the ends of its columns' names."""
    if contrast is None:
        return None, [f"[{j}]" for j in range(kind.width)] if kind.width > 1 else [""]
    if not long:
        return np.asarray(contrast.matrix, dtype=float), list(contrast.column_suffixes)
    levels, reduced = kind.levels or [], contrast.matrix.shape[1] == 2
    shown = np.arange(len(levels))
    if reduced:
        shown = np.delete(shown, 0 if kind.reference is None else levels.index(kind.reference))
    dummies = sparse.csr_array(
        (np.ones(len(shown)), (shown, np.arange(len(shown)))), shape=(len(levels), len(shown))
    )
    texts = (
        level.decode()
        if isinstance(level, bytes)
        else level
        if isinstance(level, str)
        else repr(level)
        for level in map(levels.__getitem__, shown)
    )
    return dummies, [f"[{'T.' * reduced}{text}]" for text in texts]


def _check_size(terms: Terms, kinds: Mapping[str, Kind]) -> None:
    """Stop before patsy names millions of columns."""
    present = set(map(frozenset, terms))

    def width(term: tuple[str, ...], name: str) -> int:
        return kinds[name].width or len(kinds[name].levels or ()) - (
            frozenset(term) - {name} in present or len(term) > 2
        )

    sizes = {":".join(t): prod(width(t, name) for name in t) for t in terms}
    # One factor with dummies may yet be absorbed.
    alone = [
        t[0]
        for t in terms
        if len(t) == 1 and (kinds[t[0]].contrast is None or kinds[t[0]].reference is not None)
    ]
    if alone and sizes[largest := max(alone, key=sizes.__getitem__)] <= MOST_LEVELS:
        del sizes[largest]
    refuse_if_large(sizes, slack=2)


def refuse_if_large(sizes: Mapping[str, int], slack: int = 1) -> None:
    if (total := sum(sizes.values())) > slack * MOST_TERMS + 1:
        largest = max(sizes, key=sizes.__getitem__)
        raise DataError(
            f"The formula has {total:,} columns, of which {sizes[largest]:,} come from the term "
            f"{largest!r}; at most {MOST_TERMS:,} are supported, beside one factor of up to "
            f"{MOST_LEVELS:,} levels among the balance terms, and not under degree= or "
            "tolerance=. Merge levels, or make one column of the cells of several factors."
        )
