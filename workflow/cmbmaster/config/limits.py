"""Limits on the size of a run. They are far above real use, and catch a slip before any memory or time goes on it."""

import math
from collections.abc import Iterable, Mapping, Sequence
from decimal import Decimal
from fractions import Fraction

from cmbmaster.config.base import Model
from cmbmaster.config.instrument import Behaviour
from cmbmaster.config.model import Config
from cmbmaster.config.scans import BalloonScan, GroundScan, RasterScan, SatelliteScan, Scan
from cmbmaster.errors import InputError

MAX_SAMPLES = 10**15
MAX_SEGMENT_SAMPLES = 2 * 10**9
MAX_SEGMENTS = 10**8
MAX_DETECTORS = 10**6
MAX_MAPS = 1000
MAX_ROWS = 10**10
MIN_RATE_HZ, MAX_RATE_HZ = 1e-6, 10**9
MAX_GLITCH_RATE_HZ = 10**4
# What the key reference lists.
STATED = {
    "samples of all detectors together": MAX_SAMPLES,
    "samples of one detector in one segment": MAX_SEGMENT_SAMPLES,
    "segments": MAX_SEGMENTS,
    "detectors": MAX_DETECTORS,
    "maps, or splits": MAX_MAPS,
    "rows of a raster, over all passes": MAX_ROWS,
    "samples per second": MAX_RATE_HZ,
    "glitches per second": MAX_GLITCH_RATE_HZ,
}
_SCAN = "data.simulate.scan"


def short(number: float | Fraction) -> str:
    """A number in four digits, such as 5.7e15, even if it is too large for a float."""
    exact = Fraction(number)
    value = Decimal(exact.numerator) / exact.denominator
    if 1e-3 <= value < 1e6:
        return f"{float(value):g}"
    mantissa, exponent = f"{value:.3e}".split("e")
    return f"{float(mantissa):g}e{int(exponent)}"


def _require(key: str, count: float | Fraction, limit: int, what: str, remedy: str) -> None:
    """Refuse a `count` of `what` that is above its `limit`, and blame the config's `key`."""
    if count > limit:
        raise InputError(f"{key}: {short(count)} {what} are above the limit of {short(limit)}. {remedy}.")


def _require_rate(key: str, rate_hz: float) -> None:
    _require(key, rate_hz, MAX_RATE_HZ, "samples per second", "Give the rate in Hz")
    if rate_hz < MIN_RATE_HZ:
        raise InputError(f"{key}: {rate_hz:g} Hz is below the limit of {short(MIN_RATE_HZ)}. Give the rate in Hz.")


def require_within_limits(config: Config) -> None:
    """Refuse a config that asks for more than any limit."""
    _require("detectors", len(config.detectors), MAX_DETECTORS, "detectors", "Share them among several runs")
    for key, named in (("data.maps", config.maps), ("splits", config.splits)):
        _require(key, len(named), MAX_MAPS, "maps", "Share them among several runs")
    for name, given in config.maps.items():
        _require(f"data.maps.{name}.splits", len(given.files), MAX_MAPS, "splits", "Add some of them together")
    simulate, tod = config.data.simulate, config.data.tod
    _require_glitch_rates("detectors", config.detectors)
    if tod and tod.sample_rate_hz:
        _require_rate("data.tod.sample_rate_hz", tod.sample_rate_hz)
    if simulate:
        _require_glitch_rates("data.simulate.actual.detectors", simulate.actual.detectors)
        _require_scan(simulate.scan, len(config.detectors))


def _require_glitch_rates(section: str, detectors: Mapping[str, Behaviour]) -> None:
    for name, detector in detectors.items():
        if detector.glitches:
            key = f"{section}.{name}.glitches.rate_hz"
            _require(key, detector.glitches.rate_hz, MAX_GLITCH_RATE_HZ, "glitches per second", "Lower it")


def _require_scan(scan: Scan, detectors: int) -> None:
    _require_rate(f"{_SCAN}.sample_rate_hz", scan.sample_rate_hz)
    if isinstance(scan, GroundScan):
        return  # its length is known only once its passes are found or its file is read
    samples = scan_samples(scan)
    growth = _growth(scan)
    if isinstance(scan, RasterScan):
        growth_of_rows = {key: growth[key] for key in ("passes", "row_spacing_arcmin")}
        _require_of(growth_of_rows, _rows(scan), MAX_ROWS, "rows")
    longest = min(samples, scan.segment_samples)
    _require(f"{_SCAN}.segment_samples", longest, MAX_SEGMENT_SAMPLES, "samples in one segment", "Lower it")
    _require_of(growth, samples * detectors, MAX_SAMPLES, "samples of all detectors together")

    # A balloon's segments are counted outright. Other scans have the more, the shorter they are.
    growth_of_segments = {key: factor for key, factor in growth.items() if key != "segment_samples"}
    if not isinstance(scan, BalloonScan):
        growth_of_segments["segment_samples"] = 1 / _over_default(scan, "segment_samples")
    _require_of(growth_of_segments, Fraction(samples, scan.segment_samples), MAX_SEGMENTS, "segments")


def _require_of(growth: Mapping[str, Fraction], count: int | Fraction, limit: int, what: str) -> None:
    """Refuse too high a count that several keys decide. The key with the largest `growth` is named first."""
    first, *others = sorted(growth, key=growth.__getitem__, reverse=True)
    _require(f"{_SCAN}.{first}", count, limit, what, ", or ".join(["Correct it", *others]))


def _growth(scan: BalloonScan | RasterScan | SatelliteScan) -> dict[str, Fraction]:
    """The factor by which each key multiplies the samples, against its default."""
    if isinstance(scan, BalloonScan):
        longest = max(scan.parts, key=lambda name: scan.parts[name].segments)
        return {
            f"parts.{longest}.segments": _over_default(scan.parts[longest], "segments"),
            "segment_samples": _over_default(scan, "segment_samples"),
        }
    if isinstance(scan, RasterScan):
        return {
            "passes": _over_default(scan, "passes"),
            "sample_rate_hz": _over_default(scan, "sample_rate_hz"),
            "row_spacing_arcmin": 1 / _over_default(scan, "row_spacing_arcmin"),
            "speed_deg_s": 1 / _over_default(scan, "speed_deg_s"),
        }
    return {key: _over_default(scan, key) for key in ("duration_days", "sample_rate_hz")}


def _over_default(section: Model, key: str) -> Fraction:
    """The ratio of a key's value to its default."""
    return Fraction(getattr(section, key)) / Fraction(type(section).model_fields[key].default)


def _rows(scan: RasterScan) -> int:
    """The number of a raster's rows, over all its passes."""
    return scan.passes * max(1, round(60 * Fraction(scan.height_deg) / Fraction(scan.row_spacing_arcmin)))


def scan_samples(scan: BalloonScan | RasterScan | SatelliteScan) -> int:
    """About how many samples each detector takes in a scan. Fractions keep a slip of any size from overflowing."""
    if isinstance(scan, BalloonScan):
        return scan.segment_samples * sum(part.segments for part in scan.parts.values())
    if isinstance(scan, RasterScan):
        seconds = _rows(scan) * Fraction(scan.width_deg) / Fraction(scan.speed_deg_s)
    else:
        seconds = 86400 * Fraction(scan.duration_days)
    return math.ceil(seconds * Fraction(scan.sample_rate_hz))


def require_ground_within_limits(scan: GroundScan, durations_s: Sequence[float], detectors: int) -> None:
    """Refuse a ground scan beyond the limits, from the length of each observation, before it is cut up."""
    samples = sum(durations_s) * scan.sample_rate_hz
    remedy = "Lower it, or observe for less time"
    _require(f"{_SCAN}.sample_rate_hz", samples * detectors, MAX_SAMPLES, "samples of all detectors together", remedy)

    key = f"{_SCAN}.segment_samples"
    # An observation's last segment takes what is left, which may be half as much again.
    longest = min(max(durations_s) * scan.sample_rate_hz, scan.segment_samples * 3 // 2)
    _require(key, longest, MAX_SEGMENT_SAMPLES, "samples in one segment", "Lower it")
    _require(key, Fraction(samples) / scan.segment_samples, MAX_SEGMENTS, "segments", "Raise it")


def require_source_within_limits(sample_rate_hz: float, segments: int, lengths: Iterable[tuple[str, int]]) -> None:
    """Refuse files beyond the limits, from the name and stated length of each stream, before a sample is read."""
    key = "data.tod.file"
    _require_rate("data.tod: the files' sample_rate_hz", sample_rate_hz)
    _require(key, segments, MAX_SEGMENTS, "segments", "Join them, or share the files among several runs")
    total = 0
    for name, length in lengths:
        total += length
        _require(key, length, MAX_SEGMENT_SAMPLES, f"samples of {name}", "Cut that segment up")
    _require(key, total, MAX_SAMPLES, "samples", "Share the files among several runs")
