"""A batch of simulated skies as the detectors read them.

Through a round beam and with true pointing, a sky is *pixelised*: it is synthesised at the map's pixels, and a sample
reads its pixel. Otherwise the sky is convolved with the beam at each sample's own position and angle.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from cmbmaster.instrument.runs import Pointing
from cmbmaster.mapmaking import kernels, vectors
from cmbmaster.mapmaking.streams import Stream
from cmbmaster.numerics.draws import Seed
from cmbmaster.numerics.simd import WIDTH, aligned
from cmbmaster.sky.beams import Optics
from cmbmaster.sky.convolution import ConvolvedSky, displace
from cmbmaster.sky.realisations import SkyModel
from cmbmaster.sphere import batched_synthesis
from cmbmaster.sphere.transforms import Patch

BEAM_TOLERANCE = 1e-5  # the error that `beam_basis` allows in each beam, against the mean beam at that ell
_FAINTEST = 1e-3  # of its peak: where the mean beam is below this, the tolerance is against this


class Skies:
    """Draws the skies of a batch of realisations, and keeps one synthesis of them for each distinct beam.

    Parameters
    ----------
    model, seeds
        What the skies are drawn from. The batch is `model.nskies` skies for each seed.
    optics
        The distinct beams, which `Stream.beam` indexes.
    patch
        The observed pixels.
    """

    def __init__(self, model: SkyModel, seeds: Sequence[Seed], optics: Sequence[Optics], patch: Patch) -> None:
        self.optics = optics
        self._model = model
        self._seeds = seeds
        self._patch = patch
        self._maps: dict[int, NDArray] = {}
        self._convolved: dict[int, list[ConvolvedSky]] = {}

    def __len__(self) -> int:
        """Return the number of skies in the batch."""
        return len(self._seeds) * self._model.nskies

    def forget(self) -> None:
        """Free what has been made for each beam so far."""
        self._maps = {}
        self._convolved = {}

    def smoothed(self, beam: int) -> NDArray:
        """Return the pixelised skies (npix, ncomp, batch) in µK through the round part of `optics[beam]`."""
        if beam not in self._maps:
            self._maps[beam] = self.through(self.optics[beam].bl)
        return self._maps[beam]

    def through(self, bl: NDArray) -> NDArray:
        """Synthesise the skies (npix, ncomp, batch) in µK through any round beam (nfields, lmax + 1), and keep none."""
        model = self._model.through(bl)

        def temperature_alm(part: slice) -> NDArray:
            return model.draw(self._seeds, "sky", part=part)[:, 0]

        if model.nfields == 1 and batched_synthesis.suits(self._patch, model.lmax, len(self)):
            return batched_synthesis.synthesise(self._patch, model.lmax, len(self), temperature_alm)[:, None]
        maps = [self._patch.synthesise(model.draw([seed], "sky"), model.lmax) for seed in self._seeds]
        return np.ascontiguousarray(np.concatenate(maps).transpose(2, 1, 0))

    def is_pixelised(self, stream: Stream) -> bool:
        """Return whether a stream reads its pixels' values, and not the sky at each sample's own position."""
        return self.optics[stream.beam].blm is None

    def samples(self, stream: Stream, pointing: Pointing, lanes: range, dtype: type) -> NDArray:
        """Return what a detector reads of the skies `lanes` of the batch, as (samples, lanes) in µK."""
        tod: NDArray = np.zeros((len(pointing), len(lanes)), dtype)
        if self.is_pixelised(stream):
            kernels.scan(self.smoothed(stream.beam), lanes.start, *pointing.runs, tod)
        else:
            for column, lane in enumerate(lanes):
                tod[:, column] = self._convolved_samples(stream, pointing, lane)
        if stream.gain != 1:
            tod *= stream.gain
        return tod

    def _convolved_skies(self, beam: int) -> list[ConvolvedSky]:
        """Return each sky through one beam, ready to be read anywhere in the latitudes of the patch."""
        if beam not in self._convolved:
            optics = self.optics[beam]
            assert optics.blm is not None
            rings_deg = 90 - np.degrees(self._patch.rings.theta)
            margin_deg = optics.margin_deg + 360 / self._patch.pixelisation.nyquist_ell  # and two pixels
            lat_range_deg = max(rings_deg.min() - margin_deg, -90), min(rings_deg.max() + margin_deg, 90)
            self._convolved[beam] = [
                ConvolvedSky(alm, optics.blm, self._model.lmax, optics.mmax, lat_range_deg=lat_range_deg)
                for alm in self._model.draw(self._seeds, "sky")
            ]
        return self._convolved[beam]

    def _convolved_samples(self, stream: Stream, pointing: Pointing, lane: int) -> NDArray:
        """Return what a detector reads (samples,) of one sky at its own positions, with any errors in them."""
        assert pointing.position_deg is not None
        sky = self._convolved_skies(stream.beam)[lane]
        lon, lat, psi = pointing.position_deg.astype(float)
        turn_rad = 0.0
        if stream.pointing_error_arcmin:
            rng = self._seeds[lane // self._model.nskies].rng("pointing", stream.detector, stream.segment)
            along, across = (rms * rng.standard_normal(len(lon)) for rms in stream.pointing_error_arcmin)
            lon, lat, moved_psi = displace(lon, lat, psi, along, across)
            turn_rad = 2 * np.radians(moved_psi - psi)  # the local meridian turns; the detector does not
            psi = moved_psi

        values = sky.sample(lon, lat, psi)
        if len(values) == 1:
            return values[0]
        t, q, u = values
        response = (pointing.response[0] + 1j * pointing.response[1]) * np.exp(1j * turn_rad)
        return t + q * response.real + u * response.imag


def beam_basis(beams: NDArray) -> tuple[NDArray, NDArray]:
    """Write many round `beams` (beam, field, ell) as sums of as few functions as BEAM_TOLERANCE allows.

    Returns the factors (beam, k) and the functions (k, field, ell).
    """
    mean = np.abs(beams).mean(axis=0)
    scale = np.maximum(mean, _FAINTEST * mean.max())
    residual = (beams / scale).reshape(len(beams), -1)
    factors, sizes, functions = np.linalg.svd(residual, full_matrices=False)
    for count in range(1, len(beams)):
        residual = residual - np.outer(factors[:, count - 1] * sizes[count - 1], functions[count - 1])
        if np.abs(residual).max() < BEAM_TOLERANCE:
            return factors[:, :count] * sizes[:count], functions[:count].reshape(count, *scale.shape) * scale
    return np.eye(len(beams)), beams


class MixedSkies:
    """Pixelised `skies` through all their beams at once, as an array's detectors need them.

    A map for each of thousands of beams would not fit in memory. So there is one for each function of `beam_basis`, and
    a detector reads its own mixture of those.
    """

    def __init__(self, skies: Skies) -> None:
        factors, functions = beam_basis(np.array([optics.bl for optics in skies.optics]))
        self._factors = factors.astype(np.float32)
        self._first: NDArray | None = None  # the first sky's maps (npix, ncomp, k), once they are read alone
        for index, function in enumerate(functions):
            blocks = vectors.to_vectors(skies.smoothed(0) if len(skies.optics) == 1 else skies.through(function))
            if index == 0:
                nblocks, npix, ncomp, _ = blocks.shape
                self._maps = aligned((nblocks, npix, ncomp, len(functions), WIDTH), zeroed=False)
            self._maps[:, :, :, index] = blocks

    def scan(self, stream: Stream, pointing: Pointing, block: int, tod: NDArray) -> None:
        """Overwrite `tod`, float32 (samples, WIDTH), with what a detector reads in µK of one block of WIDTH skies."""
        factors = self._factors[stream.beam] * np.float32(stream.gain)
        vectors.scan(self._maps[block], *pointing.runs, factors, tod)

    def add_first(self, stream: Stream, pointing: Pointing, tod: NDArray) -> None:
        """Add what a detector reads in µK of the first sky to `tod` (samples, 1)."""
        if self._first is None:
            self._first = np.ascontiguousarray(self._maps[0, ..., 0])
        factors = self._factors[stream.beam] * np.float32(stream.gain)
        kernels.scan_mixture(self._first, *pointing.runs, factors, tod)
