"""Random multipliers for the sampling weights that respect clusters, strata and samples."""

from collections.abc import Sequence

import numpy as np

from ..blocks.block import Array, Block
from ..blocks.rows import Rows
from ..errors import DataError
from .dependence import Dependence
from .replicates import reweighted

SCHEMES = ("exponential", "resample")


class Resampler:
    """Each way of clustering gets its own multipliers, and a row gets their product."""

    def __init__(self, blocks: Sequence[Block], dependence: Dependence, scheme: str) -> None:
        if dependence.replicates is not None or dependence.lonely in ("adjust", "average"):
            raise DataError(
                'The bootstrap cannot follow replicate weights, nor lonely="adjust" or "average".'
            )
        # Strata and clusters can be few, so there the draws are scaled up as the sandwich is.
        self.scheme, self.scaled = (
            scheme,
            dependence.stratum is not None or len(dependence.clusters) == 1,
        )
        samples = np.concatenate([np.full(len(block), block.sample) for block in blocks])
        key = dependence.stratum
        strata = samples if key is None else np.concatenate([block[key] for block in blocks])
        ways = [np.concatenate([block[key] for block in blocks]) for key in dependence.clusters]
        self.ways: list[tuple[Array, Array, Array]] = []
        for labels in ways or [np.concatenate([block.positions for block in blocks])]:
            # Sorted, so that each stratum's units are one run.
            units, unit_of_row = np.unique(
                strata * (labels.max() + 1) + labels, return_inverse=True
            )
            found, own, present = np.unique(
                units // (labels.max() + 1), return_inverse=True, return_counts=True
            )
            # Units with no rows are drawn too, after the others of their stratum.
            sizes = dependence.sizes(found, present)
            skipped = np.cumsum(sizes - present) - (sizes - present)
            shrinkage = np.sqrt(dependence.unsampled(found, sizes))[own][unit_of_row]
            self.ways.append((unit_of_row + skipped[own][unit_of_row], sizes, shrinkage))

    def apply(self, rows: Rows, random: np.random.Generator) -> Rows:
        # Drawing them toward one gives a finite population's smaller variance.
        factors = [
            1 - kept + kept * self._multipliers(sizes, random)[units]
            for units, sizes, kept in self.ways
        ]
        return reweighted(rows, factors[0] if len(factors) == 1 else factors[0] * factors[1])

    def _multipliers(self, sizes: Array, random: np.random.Generator) -> Array:
        """They average one in each stratum. If scaled, they give the variance that n/(n − 1) gives
        the analytic errors (Rao and Wu's rule, if resampling)."""
        if self.scheme == "exponential" and not self.scaled:
            each = [random.standard_exponential(count) for count in sizes]
            return np.concatenate([draws * (len(draws) / draws.sum()) for draws in each])
        starts, size = sizes.cumsum() - sizes, np.repeat(sizes, sizes)
        if self.scheme == "resample":
            picks = sizes - (self.scaled & (sizes > 1))
            chosen = np.repeat(starts, picks) + random.integers(np.repeat(sizes, picks))
            draws = np.bincount(chosen, minlength=len(size)).astype(float)
        else:
            # The limit for two units is to pick one, so keep just short of it.
            shape = np.maximum((size - 2) / size, 0.02)
            draws = random.standard_gamma(shape) + 1e-300
            draws = np.maximum(
                draws / np.repeat(np.add.reduceat(draws, starts), sizes), 1e-6 / size
            )
        return draws * np.repeat(sizes / np.add.reduceat(draws, starts), sizes)
