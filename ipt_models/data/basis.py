"""A full-rank, well-scaled basis for a design, and the way back to the user's units."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..blocks.block import Array
from ..blocks.matrices import Absorbed, Coded, Design, written_out
from ..blocks.products import gram
from ..blocks.rows import Rows
from ..errors import DataError, listing


def split_centre(loadings: Any) -> tuple[Array, Any]:
    """Columns' loadings on the constant, and their loadings without it."""
    keep = sparse.diags_array(np.arange(loadings.shape[0]).clip(0, 1.0))
    return written_out(loadings[[0]])[0], keep @ loadings


@dataclass
class Basis:
    """basis = (raw − shift) @ whitener = raw @ to_user, and raw = basis @ loadings.

    It is centred and orthonormal, and its first column is the constant if there is one.
    """

    names: list[str]
    kept: list[int]
    shift: Array
    whitener: Array
    to_user: Any
    loadings: Any
    # Whether blocks keep their raw columns, and the change of basis is applied to their sums.
    lazy: bool = False
    # Whether it was found on a pilot, so that it is only roughly centred and orthonormal.
    rough: bool = False
    # How many of its last columns are the dummies of a large factor.
    absorbed = 0

    @property
    def size(self) -> int:
        return len(self.kept)

    @property
    def dropped(self) -> list[str]:
        kept = set(self.kept)
        return [name for column, name in enumerate(self.names) if column not in kept]

    @cached_property
    def spread(self) -> Array:
        """Each raw column's scale, if the first is the constant. To report it, use `measured`."""
        return np.linalg.norm(self.loadings[1:], axis=0)

    def measured(self, rows: Rows, key: str, mixes: Array | None = None) -> tuple[Array, Array]:
        """Over all rows, the mean and standard deviation of each raw column, or of `mixes`."""
        loadings = self.loadings if mixes is None else self.loadings @ mixes
        centre, centred = split_centre(loadings)
        if not self.rough:
            return centre, self.spread if mixes is None else np.linalg.norm(centred, axis=0)
        products = rows.total(lambda b: gram(b[key], b.weight, b[key]) if key in b.arrays else None)
        moments = products @ centred / products[0, 0]
        mean = written_out(moments[[0]])[0]
        return centre + mean, np.sqrt(np.abs((centred * moments).sum(axis=0) - mean**2))

    @cached_property
    def magnification(self) -> float:
        """How much the change of basis would magnify the rounding of raw cross-products."""
        scaled = self.to_user * np.linalg.norm(self.loadings, axis=0)[:, None]
        return float(4 * (scaled * scaled).sum(axis=0).max(initial=1))

    @property
    def rounding(self) -> float:
        """The rounding in its cross-products, as a multiple of that in an orthonormal array's."""
        return self.magnification if self.lazy else 1.0

    def express(self, raw: Any, overwrite: bool = False) -> Design:
        """A block's column-major design in the basis."""
        if self.lazy:
            return Coded(raw, np.arange(raw.shape[1]), [], raw.shape[1], self.to_user)
        raw = raw if isinstance(raw, np.ndarray) else np.asarray(raw)
        out = raw.T[: self.size] if overwrite and raw.flags.f_contiguous else None
        return np.matmul(self.whitener.T, raw.T - self.shift[:, None], out=out).T

    def coordinates(self, row: Array) -> Array:
        return (row - self.shift) @ self.whitener

    def within(self, mix: Array, kept: list[int], loadings: Array) -> "Basis":
        """The basis @ `mix`, which spans only the columns `kept`."""
        return replace(
            self,
            kept=kept,
            whitener=self.whitener @ mix,
            to_user=self.to_user @ mix,
            loadings=loadings,
        )

    def column(self, number: int) -> Array:
        """A raw column in the basis."""
        return written_out(self.loadings[:, [number]])[:, 0]

    def involved(self, direction: Array) -> list[str]:
        """The columns that take part in a direction of the basis."""
        share = np.abs(self.to_user @ direction) * np.sqrt((self.loadings**2).sum(axis=0))
        return [self.names[j] for j in np.flatnonzero(share > 1e-6 * share.max())]

    def refuse_collinear(self, what: str) -> None:
        if self.dropped:
            first = self.column(self.names.index(self.dropped[0]))
            cause = (
                f"is determined by {listing(self.involved(first))}"
                if first.any()
                else "is always zero"
            )
            raise DataError(
                f"The {what} are collinear among the complete rows: {self.dropped[0]!r} {cause}. "
                f"Remove {listing(self.dropped)}."
            )


@dataclass(kw_only=True)
class CodedBasis(Basis):
    """The written-out columns are put in the basis `written`; the rest is left to `transform`."""

    written: Basis
    transform: Array
    own_rounding: float

    @property
    def rounding(self) -> float:
        return self.own_rounding

    def express(self, raw: Any, overwrite: bool = False) -> Design:
        dense = self.written.express(raw.dense, overwrite)
        return replace(
            raw, dense=dense, columns=raw.columns[self.written.kept], transform=self.transform
        )

    def within(self, mix: Array, kept: list[int], loadings: Array) -> Basis:
        return replace(super().within(mix, kept, loadings), transform=self.transform @ mix)  # type: ignore[call-arg]


@dataclass(kw_only=True)
class AbsorbedBasis(Basis):
    """The basis `inner`, then each dummy of the columns `span`, scaled but not centred.

    `to_user` and `loadings` are sparse.
    """

    inner: Basis
    span: slice
    scales: Array
    own_spread: Array
    # The factor's name.
    factor: str

    @classmethod
    def of(
        cls,
        names: list[str],
        factor: str,
        span: slice,
        inner: Basis,
        shares: Array,
        on_levels: Array,
        spread: Array,
    ) -> "AbsorbedBasis":
        """`on_levels` has the inner columns' loadings on the dummies, which few need."""
        own, scales = np.arange(len(names))[span], shares**-0.5
        others = np.delete(np.arange(len(names)), span)
        order = np.argsort(np.r_[others, own])
        to_user = sparse.block_diag([inner.to_user, sparse.diags_array(scales)], format="csr")
        blocks = [
            [sparse.csr_array(inner.loadings), None],
            [sparse.csr_array(on_levels / scales[:, None]), sparse.diags_array(1 / scales)],
        ]
        return cls(
            names,
            sorted([*others[inner.kept].tolist(), *own.tolist()]),
            inner.shift,
            inner.whitener,
            sparse.csr_array(to_user)[order],
            sparse.block_array(blocks, format="csc")[:, order],
            rough=inner.rough,
            inner=inner,
            span=span,
            scales=scales,
            own_spread=np.r_[spread, np.sqrt(shares * (1 - shares))][order],
            factor=factor,
        )

    @property
    def absorbed(self) -> int:  # type: ignore[override]
        return len(self.scales)

    @property
    def spread(self) -> Array:
        return self.own_spread

    @property
    def rounding(self) -> float:
        # Eliminating the dummies subtracts nearly equal sums.
        return 10 * self.inner.rounding

    def express(self, raw: Any, overwrite: bool = False) -> Design:
        return Absorbed(self.inner.express(raw.inner, overwrite), raw.codes, self.scales)

    def coordinates(self, row: Array) -> Array:
        return np.r_[
            self.inner.coordinates(np.delete(row, self.span)), row[self.span] * self.scales
        ]
