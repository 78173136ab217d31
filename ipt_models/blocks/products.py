"""The products that the engine asks of a design, whether it is an array or a `Matrix`.

Besides these functions, they are `coefs @ design.T`, `weights @ design` and `sum_by_code`.
"""

from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse

from .block import Array
from .bordered import Bordered
from .matrices import (
    Absorbed,
    Coded,
    Design,
    Matrix,
    Repeated,
    cross_counts,
    sum_by_code,
    written_out,
)
from .sums import Range, add

# Rows are weighted in pieces that stay in cache until they have been multiplied.
CACHED_VALUES = 40_000
# OpenBLAS multiplies without packing if a product has few enough multiplications. For narrow
# designs that is quicker than computing just one triangle.
UNPACKED_WORK, MOST_NARROW = 1_000_000, 32
# With enough rows, a triangle is quicker still if it is taken this many columns at a time.
PANEL, LEAST_PANEL_ROWS = 8, 4000


def gram(left: Design, weight: Array, right: Design) -> Any:
    """left′ diag(weight) right. It is sparse if both designs absorb a large factor."""
    if isinstance(left, Repeated):
        return np.outer(left.row, weight @ right)
    if isinstance(left, Absorbed):
        return _absorbed_gram(left, weight, right)
    if isinstance(left, Coded) and not isinstance(right, Absorbed | Repeated):
        return _coded_gram(left, weight, right)
    if isinstance(right, Matrix):
        return gram(right, weight, left).T
    return _dense_gram(left, weight, right)  # type: ignore[arg-type]


def _dense_gram(left: Array, weight: Array, right: Array) -> Array:
    if left.shape[1] > right.shape[1]:
        return _dense_gram(right, weight, left).T
    with np.errstate():
        # NumPy would copy columns shorter than its buffer into it. The context restores the size.
        np.setbufsize(512)
        if (
            left is right
            and 2 * PANEL <= left.shape[1] <= MOST_NARROW
            and len(left) > LEAST_PANEL_ROWS
        ):
            return _gram_by_panels(left, weight)
        return _gram_by_rows(left, weight, right)


def _gram_by_rows(left: Array, weight: Array, right: Array) -> Array:
    # With weights of one sign, BLAS needs to compute only one triangle.
    halved = left is right and left.shape[1] > MOST_NARROW and weight.min() * weight.max() >= 0
    factor = np.sqrt(np.abs(weight)) if halved else weight
    step = max(CACHED_VALUES // max(left.shape[1], 1), 8 * right.shape[1], 1)
    total = np.zeros((left.shape[1], right.shape[1]))
    if total.size <= MOST_NARROW**2:
        step = min(step, UNPACKED_WORK // max(total.size, 1))
    room = np.empty((left.shape[1], min(step, len(weight))))
    for start in range(0, len(weight), step):
        rows = slice(start, start + step)
        scaled = np.multiply(left[rows].T, factor[rows], out=room[:, : len(weight) - start])
        total += scaled @ (scaled.T if halved else right[rows])
    return total * np.sign(weight.sum()) if halved else total


def _gram_by_panels(design: Array, weight: Array) -> Array:
    """One triangle, from products that are each small enough not to be packed."""
    size = design.shape[1]
    step, total = UNPACKED_WORK // (PANEL * size), np.zeros((size, size))
    room = np.empty((PANEL, step))
    for start in range(0, len(weight), step):
        rows, factor = design[start : start + step], weight[start : start + step]
        for stop in range(size, 0, -PANEL):
            panel = rows[:, max(stop - PANEL, 0) : stop].T
            scaled = np.multiply(panel, factor, out=room[: len(panel), : len(rows)])
            total[stop - len(panel) : stop, :stop] += scaled @ rows[:, :stop]
    return np.tril(total) + np.tril(total, -1).T


def _coded_gram(left: Coded, weight: Array, right: Any) -> Array:
    other = right if isinstance(right, Coded) else _as_coded(right)
    found = np.zeros((left.width, other.width))
    found[np.ix_(left.columns, other.columns)] = _dense_gram(left.dense, weight, other.dense)

    def with_dense(coded: Coded, dense: Array) -> Any:
        return sum(
            p.table.T @ sum_by_code(p.codes, dense, p.cells, p.times(weight)) for p in coded.pieces
        )

    border = with_dense(left, other.dense)
    found[:, other.columns] += border
    found[left.columns] += np.transpose(border if left is other else with_dense(other, left.dense))
    for i, first in enumerate(left.pieces):
        for j, second in enumerate(other.pieces[: i + 1 if left is other else None]):
            both = second.times(first.times(weight))
            if first.codes is second.codes:
                summed = first.table.T * np.bincount(first.codes, both, first.cells)
            else:
                shape = first.cells, second.cells
                summed = first.table.T @ cross_counts(first.codes, second.codes, shape, both)
            part = written_out(summed @ second.table)
            found += part + part.T if left is other and j < i else part
    return left.transformed(other.transformed(found).T).T


def _as_coded(values: Array) -> Coded:
    return Coded(values, np.arange(values.shape[1]), [], values.shape[1])


def _absorbed_gram(left: Absorbed, weight: Array, right: Design) -> Any:
    if not isinstance(right, Absorbed):
        return np.vstack([gram(left.inner, weight, right), left.by_level(weight, right)])
    below = left.by_level(weight, right.inner)
    if left is right:
        counts = np.bincount(left.codes, weight, len(left.scales) + 1)[:-1]
        beside, levels = below, sparse.diags_array(counts * left.scales**2, format="csr")
    else:
        scaled = weight * np.append(left.scales, 0)[left.codes]
        beside = right.by_level(weight, left.inner)
        levels = right.levels_by_code(left.codes, len(left.scales) + 1, scaled)[:-1]
    top = _as_sparse(np.hstack([gram(left.inner, weight, right.inner), beside.T]))
    return sparse.vstack(
        [top, sparse.hstack([_as_sparse(below), levels], format="csr")], format="csr"
    )


def _as_sparse(values: Array) -> sparse.csr_array:
    """With every entry kept, which saves looking for zeros."""
    height, width = values.shape
    columns = np.tile(np.arange(width, dtype=np.int32), height)
    return sparse.csr_array(
        (values.ravel(), columns, np.arange(height + 1, dtype=np.int32) * width), shape=values.shape
    )


def row_forms(left: Design, middle: Any, right: Design) -> Array:
    """The diagonal of left·middle·right′."""
    if isinstance(right, Repeated):
        return left @ (middle @ right.row)
    if isinstance(middle, Bordered):
        low_rank = np.einsum("ri,ri->i", middle.left.T @ left.T, middle.right.T @ right.T)
        return low_rank + _among_levels(left, middle.core, right)
    if isinstance(left, Coded) and isinstance(right, Coded) and left.pieces and right.pieces:
        return _coded_forms(left, middle, right)
    if left.shape[1] <= right.shape[1]:
        return np.einsum("ji,ji->i", columns_of(left), middle @ right.T)
    return np.einsum("ji,ji->i", middle.T @ left.T, columns_of(right))


def range_of_product(design: Design, columns: Array) -> Range:
    """Of design @ columns, in pieces, as a coded block has many rows and many columns."""
    if isinstance(design, Coded):
        design, columns = replace(design, transform=None), design.stored(columns.T).T
    pieces = np.array_split(np.arange(len(design)), len(design) * columns.shape[1] // 2_000_000 + 1)
    return reduce(add, (Range.of(design[piece] @ columns) for piece in pieces))


def columns_of(design: Design) -> Array:
    return np.eye(design.shape[1]) @ design.T if isinstance(design, Matrix) else design.T


def _among_levels(left: Any, core: Any, right: Any) -> Array:
    """For a middle that is zero but between the dummies of two absorbed factors."""
    if not core.nnz:
        return np.zeros(len(left))
    core = core[left.inner.shape[1] :, right.inner.shape[1] :]
    if np.array_equal(left.codes, right.codes):
        return np.append(core.diagonal() * left.scales * right.scales, 0)[left.codes]
    scales = np.append(left.scales, 0)[left.codes] * np.append(right.scales, 0)[right.codes]
    return scales * core[left.codes % len(left.scales), right.codes % len(right.scales)]


def _coded_forms(left: Coded, middle: Array, right: Coded) -> Array:
    middle = left.stored(right.stored(middle).T).T
    plain = Coded(right.dense, right.columns, right.pieces, right.width)
    found = np.einsum("ji,ji->i", left.dense.T, middle[left.columns] @ plain.T)
    for first in left.pieces:
        rows = first.table @ middle
        part = np.einsum(
            "ji,ji->i", rows[:, right.columns].T.take(first.codes, axis=1), right.dense.T
        )
        for second in right.pieces:
            if first.codes is second.codes:
                pairs = (second.table * rows).sum(axis=1)[first.codes]
            else:
                pairs = (second.table @ rows.T)[second.codes, first.codes]
            part += second.times(pairs)
        found += first.times(part)
    return found


def placed(part: Any, shape: tuple[int, int], rows: slice, columns: slice) -> Any:
    """A matrix of zeros that holds `part`."""
    if part.shape == shape:
        return part
    if sparse.issparse(part):
        entries = part.tocoo()
        where = entries.row + (rows.start or 0), entries.col + (columns.start or 0)
        return sparse.csr_array((entries.data, where), shape=shape)
    whole = np.zeros(shape)
    whole[rows, columns] = part
    return whole
