"""The Doppler module's ``weather``, on looks that come a chunk at a time."""

from __future__ import annotations

from typing import Any

import numpy as np

from . import doppler


class Weather(doppler.Weather):
    def _terms(self, looks: Any) -> Any:
        power = self._source.power(looks.values[looks.used, :, self._cells]).swapaxes(1, 2)
        terms = np.full((*power.shape[:2], 7), np.nan)
        terms[..., :4] = power
        if self.chain.setup.processing.doppler and self._source.in_time:
            processor = self.chain.variant(self._calibrated, average=1)
            found: Any = processor.profiles(looks.raw.samples[looks.used], self._cells)
            turn, span = found.velocity_m_s * self._rad_per_m_s, np.nansum(power, axis=2)
            terms[..., 4:] = span[..., None] * np.stack(
                [np.cos(turn), np.sin(turn), found.residual], -1
            )
        return terms.sum(axis=0)

    def _finish(self, moments: Any) -> Any:
        self._levels(moments)
        return super()._finish(moments.terms)
