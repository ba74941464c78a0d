"""A time record that is fitted through its averaged frequency response."""

from dataclasses import replace

import numpy as np

from ...core.arrays import detached, pytree, to_device, to_host, xp
from ...data.averaging import Segmented, averaged
from ...data.kinds import Data, with_measured
from ...errors import Remark
from ...estimation.blocks import Parameters
from ...estimation.case import Case
from ...estimation.layout import Layout
from ...estimation.likelihood import Comparison
from ...forward.base import base_of
from ...forward.lines import Clock, window_for
from ...forward.recording import Recording, excitation_of
from .builder import Band, ResponseBuilder
from .jacobian import Table
from .likelihood import ResponseLikelihood


@pytree
class AveragedLikelihood(ResponseLikelihood):
    """`columns` are those of the record's excitation that have a signal."""

    columns: np.ndarray

    def as_data(
        self, data: Data, parameters: Parameters, comparison: Comparison, weights: Table
    ) -> Data:
        """The motion that the recorded force gives from rest."""
        assert isinstance(data, Recording)
        excitation = xp.take(excitation_of(data), self.columns, axis=2)
        window = window_for(Clock("smooth"), excitation.shape[1])
        forces = window.to_lines(excitation.transpose(2, 0, 1))
        symbols, rig = window.symbols(to_host(data.dt)), self.rig
        loads = rig.driven(parameters, symbols, forces.transpose(0, 2, 1))
        read = rig.read(parameters, symbols, rig.motion(parameters, symbols, loads))
        motion = window.to_samples(read.transpose(2, 0, 1)).transpose(0, 2, 1)
        return with_measured(data, (to_device(motion),))


class AveragedBuilder(ResponseBuilder):
    def __init__(self, case: Case, index: int, has_trials: bool) -> None:
        recording = case.data[index]
        assert isinstance(recording, Recording)
        self.plan = dict(case.options.averaged)[index]
        self.how = self.plan.words(float(detached(recording.dt)))
        response = averaged(recording, self.plan, case.graph.boundary, base_of(case.graph))
        # A level of noise that is stated is that of the samples, and not of their averages.
        noise = (*case.noise[:index], np.float64(np.nan), *case.noise[index + 1 :])
        super().__init__(replace(case.with_data(index, response), noise=noise), index, has_trials)

    def words(self, setting: Band) -> list[str]:
        words = super().words(setting)
        if isinstance(self.plan, Segmented) and words and not isinstance(words[0], Remark):
            # All the lines were fitted, but it was the averaging that chose them.
            words[0] = Remark(f"Band: {setting.ends}, where the motion follows the force.")
        return [*self.how, *words]

    def likelihood(self, layout: Layout, setting: Band) -> AveragedLikelihood:
        plain = super().likelihood(layout, setting)
        return AveragedLikelihood(**vars(plain), columns=self.plan.drives)
