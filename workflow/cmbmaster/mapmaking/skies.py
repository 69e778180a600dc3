"""A batch of skies as the detectors see them."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from cmbmaster.instrument.runs import Pointing
from cmbmaster.mapmaking import kernels
from cmbmaster.mapmaking.streams import Stream
from cmbmaster.numerics.draws import Seed
from cmbmaster.sky.beams import Optics
from cmbmaster.sky.convolution import ConvolvedSky, displace
from cmbmaster.sky.realisations import SkyModel
from cmbmaster.sphere import batched_synthesis
from cmbmaster.sphere.transforms import Patch


class Skies:
    """Draws the skies of some realisations. There is one synthesis for each distinct beam.

    `seeds` has one for each realisation, and `optics` one for each beam. A batch is `model.nskies` skies for each seed.
    """

    def __init__(self, model: SkyModel, seeds: Sequence[Seed], optics: Sequence[Optics], patch: Patch) -> None:
        self._model, self._seeds, self.optics, self._patch = model, seeds, optics, patch
        self._maps: dict[int, NDArray] = {}
        self._convolved: dict[int, list[ConvolvedSky]] = {}

    def __len__(self) -> int:
        return len(self._seeds) * self._model.nskies

    def forget(self) -> None:
        """Free what has been made for each beam so far."""
        self._maps, self._convolved = {}, {}

    def smoothed(self, beam: int) -> NDArray:
        """The pixelised skies (npix, ncomp, batch) in µK through the round part of `optics[beam]`."""
        if beam not in self._maps:
            self._maps[beam] = self.through(self.optics[beam].bl)
        return self._maps[beam]

    def through(self, bl: NDArray) -> NDArray:
        """The same through any response (nfields, lmax + 1). They are not kept."""
        return self._synthesised(self._model.through(bl))

    def _synthesised(self, model: SkyModel) -> NDArray:
        if model.nfields == 1 and batched_synthesis.suits(self._patch, model.lmax, len(self)):
            return batched_synthesis.synthesise(
                self._patch, model.lmax, len(self), lambda part: model.draw(self._seeds, "sky", part=part)[:, 0]
            )[:, None]
        parts = [self._patch.synthesise(model.draw([seed], "sky"), model.lmax) for seed in self._seeds]
        return np.ascontiguousarray(np.concatenate(parts).transpose(2, 1, 0))

    def is_pixelised(self, stream: Stream) -> bool:
        """Whether the stream reads its pixels' values, and not the sky at each sample's own position."""
        return self.optics[stream.beam].blm is None

    def samples(self, stream: Stream, pointing: Pointing, lanes: range, dtype: type) -> NDArray:
        """What a detector reads of the skies in `lanes`, as (samples, lanes) in µK."""
        tod: NDArray = np.zeros((len(pointing), len(lanes)), dtype)
        if self.is_pixelised(stream):
            runs = pointing.run_pixels, pointing.run_ends, pointing.response
            kernels.scan(self.smoothed(stream.beam), lanes.start, *runs, tod)
        else:
            for column, lane in enumerate(lanes):
                tod[:, column] = self._convolved_samples(stream, pointing, lane)
        if stream.gain != 1:
            tod *= stream.gain
        return tod

    def _convolved_samples(self, stream: Stream, pointing: Pointing, lane: int) -> NDArray:
        optics, model = self.optics[stream.beam], self._model
        assert optics.blm is not None
        assert pointing.position_deg is not None
        if stream.beam not in self._convolved:
            rings = 90 - np.degrees(self._patch.rings.theta)
            margin = optics.margin_deg + 360 / self._patch.pixelisation.nyquist_ell  # and two pixels
            band = max(rings.min() - margin, -90), min(rings.max() + margin, 90)
            self._convolved[stream.beam] = [
                ConvolvedSky(alm, optics.blm, model.lmax, optics.mmax, lat_range_deg=band)
                for alm in model.draw(self._seeds, "sky")
            ]
        lon, lat, psi = pointing.position_deg.astype(float)
        turn = 0.0
        if stream.pointing_error_arcmin:
            rng = self._seeds[lane // model.nskies].rng("pointing", stream.detector, stream.segment)
            along, across = (rms * rng.standard_normal(len(lon)) for rms in stream.pointing_error_arcmin)
            lon, lat, moved = displace(lon, lat, psi, along, across)
            turn, psi = 2 * np.radians(moved - psi), moved  # the local meridian turns; the detector does not
        values = self._convolved[stream.beam][lane].sample(lon, lat, psi)
        if len(values) == 1:
            return values[0]
        axis = (pointing.response[0] + 1j * pointing.response[1]) * np.exp(1j * turn)
        return values[0] + values[1] * axis.real + values[2] * axis.imag
