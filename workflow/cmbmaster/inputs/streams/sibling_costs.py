"""What a draw of the noise costs beside one more sibling, which decides how many siblings each draw gives.

The constants began as timings, but they now shape the realisations that users have stored. They are the siblings' own:
never refit them, and take none from the model of costs in `pipeline/costs.py`.
"""

import math

from cmbmaster.config.experiment import Experiment
from cmbmaster.config.processing import NotchFilter, PassFilter

# Seconds for one sample.
_PERIODIC_MOCK_S = 6e-9
_PERIODIC_FILE_S = 9e-9
_DRAWN_S = 1.5e-8
_FILTER_S = {"highpass": 0.0, "polynomial": 2e-9, "azimuth_template": 2e-9, "lowpass": 1e-8, "notch": 1e-8}
_OTHER_FILTER_S = 3e-8

# Seconds for one value of a stored map, and for one ring of a transform: its Legendre functions and its FFT.
_STORED_VALUE_S = 2e-8
_LEGENDRE_S = 1e-10
_RING_FFT_S = 1e-7


def draw_cost(experiment: Experiment, samples: float, windows: int, npix: int) -> float:
    """Return the time to draw and map the noise of all `samples`, over the time of one more sibling.

    A sibling's maps of `npix` pixels are stored, and measured through each of so many `windows`.
    """
    nmaps = len(experiment.map_names)
    nfields = experiment.nfields
    draw = samples * _noise_sample_s(experiment)
    measuring = nmaps * windows * _transform_s(experiment, npix)
    if nfields == nmaps == 1:
        measuring /= 4  # the batched transform
    sibling = measuring + _STORED_VALUE_S * (nmaps * nfields * npix)
    systematics = experiment.has_varying_systematics if experiment.is_array else experiment.has_systematics
    if systematics or not experiment.signs_maps:
        sibling += draw  # each sibling then goes through the samples too
    return draw / sibling


def _noise_sample_s(experiment: Experiment) -> float:
    """Return the time to draw, filter and bin the noise of one sample."""
    filters = experiment.time_filters
    shared = _DRAWN_S * len(experiment.correlated_noise) / max(1, len(experiment.detectors))
    if experiment.has_fourier_filter and all(isinstance(step, PassFilter | NotchFilter) for step in filters):
        # The noise is periodic and is filtered as it is drawn. Files may have flags, which cost more.
        return (_PERIODIC_FILE_S if experiment.data.tod else _PERIODIC_MOCK_S) + shared
    return _DRAWN_S + shared + sum(_FILTER_S.get(getattr(step, "kind", ""), _OTHER_FILTER_S) for step in filters)


def _transform_s(experiment: Experiment, npix: int) -> float:
    """Return the time of one map's transform, which visits only the rings of a round patch of `npix` pixels."""
    whole_sky = experiment.sky.pixelisation.npix
    nside = experiment.sky.nside or math.isqrt(whole_sky // 12) + 1
    rings = min(1, 2 * math.sqrt(npix / whole_sky)) * nside
    passes = 1 if experiment.nfields == 1 else 4
    return passes * rings * (_LEGENDRE_S * (experiment.lmax + 1) ** 2 + _RING_FFT_S * nside)
