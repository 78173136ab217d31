"""The figures of several fits taken together."""

from functools import cached_property

import numpy as np

from ..blocks.block import Array, Frame
from ..diagnostics.reliability import SmallSampleCheck, check_of_leverages
from ..errors import DataError
from ..estimation.fit import Fit
from ..estimation.joint import INFLUENCE, Joint
from .figures import Figures, KeptMoments

ONE_FIT = "This describes a single fit, and these results combine several."


class JointFigures(Figures):
    small: tuple[str, ...] = ("description", "small_sample", "fourth_moments")
    per_row = ("influence",)
    rsquared = None

    @property
    def joint(self) -> Joint:
        return self.solved  # type: ignore[return-value]

    @property
    def fit(self) -> Fit:
        raise DataError(ONE_FIT)

    def _slow(self) -> list[str]:
        return []

    def contrast_df(self, contrasts: Array) -> Array:
        return self.joint.leverages().joint_df(contrasts)

    @cached_property
    def small_sample(self) -> SmallSampleCheck | None:
        joint = self.joint
        stacked = all(member.fit.options.variance == "stacked" for member in joint.members)
        if not stacked or joint.dependence.replicates or not joint.rows.source.in_memory:
            return None
        return check_of_leverages(joint.leverages, np.eye(len(joint.names)))

    @cached_property
    def fourth_moments(self) -> KeptMoments | None:
        if not self.joint.options.covariance.gives_df:
            return None
        ways = self.joint.leverages().fourth_moments(size := len(self.joint.names))
        return None if ways is None else KeptMoments(ways, np.eye(size))

    @cached_property
    def influence(self) -> Frame | None:
        gradient = self.joint.gradient
        return self.joint.with_influence().per_row(
            lambda block: block[INFLUENCE] @ gradient.T, self.joint.names, 0.0
        )
