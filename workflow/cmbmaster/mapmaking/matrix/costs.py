"""What an observation matrix costs, from a run's sizes alone. Planning imports this, so it needs no Numba.

The operations of `build` are counted, for a scan that sweeps to and fro over a drifting field. Their times were
measured on one machine, as were those of the samples, so the ratios hold more widely than the seconds do.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

_Filter = Mapping[str, Any]
_FOURIER = ("highpass", "lowpass", "notch")

# The scan.
_RUNS_PER_PIXEL = 4.7  # in one stream
_SEGMENT_PIXELS = 4.0  # those of an array's segment over those of one stream
_STRIP_PIXELS = 1.7  # those in the strips that a stream touches over those that it sees
_LEAST_FILL = 0.48  # of the matrix, where a stream sees a small part of the pixels
_COMMON_FILL = 1.5  # how much more a common mode fills
_LANES, _TILE = 64, 16  # as in `kernels`, which needs Numba
_DEMODULATED = 55  # entries for each sample that take as long as its demodulation does
_KNOTS_PER_CYCLE = 33  # of a high-pass's cutoff

# Seconds.
_ENTRY_S = 0.6e-9  # an entry of a sparse factor times a strip
_COLUMN_S = 5e-9  # adding the sum of those to a column
_CONVOLUTION_S = 190e-9  # of one row of a strip's amplitudes
_SAMPLE_S = 16e-9  # reading a sample's pointing, and projecting it
_FORM_S = 120e-9  # preparing one filter for one sample
_PIECE_S = 0.8e-9  # one coefficient of a common mode, for one strip and one run
_SERIES_S = 4e-9  # likewise, for one sample of a series that filters go over
_STORE_S = 6e-9  # writing or adding a value
_READ_S = 1.9e-9  # reading one
_APPLY_S = 1.7e-11  # multiplying one with one sky
_SKY_OWN_FLAGS = 2.5  # how much longer a sky takes if its filters are prepared for each detector
_SKY_S = 0.3e-9  # scanning and binning one sample of one sky
_SKY_FILTER_S = {"polynomial": 0.12e-9, "azimuth_template": 0.1e-9, "common_mode": 0.25e-9, "pair_difference": 0.05e-9}
_SKY_OTHER_FILTER_S = 0.6e-9
_SKY_FFT_S = 5e-9

_WORKING_BYTES = 250e6


@dataclass(frozen=True)
class MatrixSizes:
    """The sizes of a run that decide what its matrix costs.

    Attributes
    ----------
    samples, segment_samples, detectors
        The samples of all detectors together and of one stream, and the detectors in a segment.
    runs_per_sample
        How often a stream goes into another pixel.
    pixels, nfields
        The number of observed pixels, and 1 or 3 for T or TQU.
    filters
        The config's filters on samples, each with all its keys.
    maps, terms
        The number of maps, and of the terms that the beams are made of.
    own_flags
        Whether the detectors of a segment may have different flags.
    """

    samples: float
    segment_samples: float
    detectors: int
    sample_rate_hz: float
    runs_per_sample: float
    pixels: int
    nfields: int
    filters: Sequence[_Filter]
    maps: int = 1
    terms: int = 1
    own_flags: bool = False


class MatrixCosts(NamedTuple):
    """The bytes and the CPU seconds of a matrix.

    Attributes
    ----------
    stored_bytes, build_bytes, apply_bytes
        The size of its store, and the memory to build or add it and to apply it, beside the skies.
    build_s, store_s
        The time to build it from all samples, and to write or to add the store of one share.
    read_s, apply_s
        The time of each pass over its store, and that of each sky in a pass.
    sky_s
        The time of a sky through the samples instead.
    """

    stored_bytes: float
    build_bytes: float
    apply_bytes: float
    build_s: float
    store_s: float
    read_s: float
    apply_s: float
    sky_s: float


def matrix_costs(sizes: MatrixSizes) -> MatrixCosts:
    """Estimate the costs of a run's matrix. Expect them to be within a factor of two."""
    blocks = _blocks(sizes)
    values = sizes.maps * sum(block.values for block in blocks)  # of each term
    held_bytes = 4 * values * sizes.terms + 8 * sizes.maps * sizes.terms * sizes.nfields**2 * sizes.pixels
    stored_bytes = values * sum(4 if term == 0 else 3.2 / term for term in range(sizes.terms))  # later ones are shorter
    values *= sizes.terms

    segments = sizes.samples / (sizes.segment_samples * sizes.detectors)
    build_s = sizes.samples * _SAMPLE_S + segments * sum(block.seconds for block in blocks)
    preparing = sum(each["kind"] not in ("common_mode", "pair_difference") for each in sizes.filters)
    build_s += _FORM_S * preparing * sizes.samples / (1 if sizes.own_flags else sizes.detectors)

    store_s, read_s, apply_s = values * _STORE_S, values * _READ_S, values * _APPLY_S
    sky_s = sizes.samples * (_SKY_S + sum(_sky_filter_s(each, sizes.sample_rate_hz) for each in sizes.filters))
    if sizes.own_flags and preparing:
        sky_s *= _SKY_OWN_FLAGS
    build_bytes = _WORKING_BYTES + held_bytes + sum(block.working_bytes for block in blocks)
    apply_bytes = 100e6 + 2000 * sizes.pixels
    return MatrixCosts(stored_bytes, build_bytes, apply_bytes, build_s, store_s, read_s, apply_s, sky_s)


def _knots(chosen: _Filter, sample_rate_hz: float) -> float:
    """Return the splines for each sample that a Fourier filter needs, or 1 if it needs the samples themselves."""
    if chosen["kind"] != "highpass" or chosen["shape"] == "knee":
        return 1
    knots = _KNOTS_PER_CYCLE * chosen["cutoff_hz"] / sample_rate_hz
    return float(knots) if knots < 1 / 2 else 1


def _sky_filter_s(chosen: _Filter, sample_rate_hz: float) -> float:
    """Return the time that a filter takes for one sample of one sky."""
    if chosen["kind"] in _FOURIER and _knots(chosen, sample_rate_hz) == 1:
        return _SKY_FFT_S
    return _SKY_FILTER_S.get(chosen["kind"], _SKY_OTHER_FILTER_S)


class _Block(NamedTuple):
    """The `values` in one plane of one pair of fields, and the `seconds` and `working_bytes` of a segment there."""

    values: float
    seconds: float
    working_bytes: float


def _blocks(sizes: MatrixSizes) -> list[_Block]:
    """Return the costs of each pair of fields that the filters join."""
    kinds = [each["kind"] for each in sizes.filters]
    components = {"T": 1, "QU": 2} if sizes.nfields == 3 else {"T": 1}
    paired = "pair_difference" in kinds
    blocks = []
    for field, nrows in components.items():
        reaching = [each for each in sizes.filters if each["fields"] in (None, field)]
        for ncolumns in components.values():
            if ncolumns == nrows or not paired:  # pairs that are alike keep T apart from Q and U
                blocks.append(_block(sizes, reaching, sizes.detectors / (1 + paired), nrows, ncolumns))
    return blocks


def _block(sizes: MatrixSizes, filters: Sequence[_Filter], channels: float, nrows: int, ncolumns: int) -> _Block:
    """Return the costs of `channels` that go through some `filters`, from `ncolumns` components to `nrows`."""
    length = sizes.segment_samples
    runs = length * min(1, sizes.runs_per_sample)
    seen = min(sizes.pixels, runs / _RUNS_PER_PIXEL)
    strips = 1 + min(sizes.pixels, _STRIP_PIXELS * seen) * nrows / _LANES

    entries = convolved = 0.0  # of a sparse factor, and the amplitudes that a Fourier filter goes over
    for each in filters:
        if each["kind"] in _FOURIER:
            knots = length * _knots(each, sizes.sample_rate_hz)
            entries += min(length, 3 * runs + knots)
            convolved += knots
        elif each["kind"] == "polynomial":
            entries += (each["order"] + 1) * (runs if each["per"] == "sweep" else seen)
        elif each["kind"] == "azimuth_template":
            entries += 0.8 * runs
        elif each["kind"] == "hwp_synchronous":
            entries += (2 * each["harmonics"] + 1) * seen
        elif each["kind"] == "demodulate":
            entries += _DEMODULATED * length
    modes = [each for each in filters if each["kind"] == "common_mode"]
    working_bytes = 4 * sizes.pixels**2 * nrows / (_LANES * _TILE)  # the table of tiles
    if not entries and not modes:
        return _Block(0, 0, working_bytes)

    fill = max(_LEAST_FILL, _SEGMENT_PIXELS * seen / max(sizes.pixels, 1)) * _COMMON_FILL ** bool(modes)
    seconds = 0.0
    product_s = ncolumns * (entries * _ENTRY_S + seen * _COLUMN_S)  # of one stream in one strip
    if entries:
        seconds = channels * strips * (product_s + convolved * _CONVOLUTION_S)
        working_bytes += 4 * _LANES * convolved + 100 * length

    classes = channels if sizes.own_flags else 1  # of channels that share their filters
    for mode in modes:
        size = (mode["order"] + 1) * (mode["order"] + 2) // 2
        series = size * (1 + min(sizes.pixels, _STRIP_PIXELS * _SEGMENT_PIXELS * seen) * nrows / _LANES)
        seconds += series * channels * (runs if ncolumns == 1 else length) * _PIECE_S
        working_bytes += 4 * _LANES * size * length * len(mode["groups"] or "*")
        working_bytes += channels * (50 * runs + 30 * entries + 16 * length * (nrows + ncolumns - 2))
        if entries:
            products_s = sizes.terms * min(channels / classes, 2 * _SEGMENT_PIXELS**2) * product_s
            seconds += classes * series * (length * _SERIES_S + products_s + convolved * _CONVOLUTION_S)
            working_bytes += classes * 100 * length
    return _Block(min(1, fill) * nrows * ncolumns * sizes.pixels**2, seconds, working_bytes)
