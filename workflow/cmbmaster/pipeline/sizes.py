"""How large a run is: foreseen from its config, and sharpened by the stores of its set-up."""

import gzip
import math
import re
import zlib
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

from cmbmaster.config.experiment import Experiment
from cmbmaster.config.limits import scan_samples
from cmbmaster.config.scans import BalloonScan, GroundScan, RasterScan, Scan
from cmbmaster.errors import InputError
from cmbmaster.formats.user_files import UserFiles
from cmbmaster.inputs import source_for
from cmbmaster.inputs.streams.scans import ground_extent
from cmbmaster.inputs.streams.shares import Share
from cmbmaster.sphere.car import Car
from cmbmaster.sphere.pixelisation import Pixelisation
from cmbmaster.store.manifest import read_attributes, read_counts

SKY_DEG2 = 41253.0
FILE_BYTES_PER_SAMPLE = 12  # three float32 columns
_SORTING_BYTES = {"list": 4, "ring": 8, "nested": 32}
_LONGEST_UNREAD_SEGMENT = 20_000_000


@dataclass(frozen=True)
class Size:
    """The dimensions of a run, or of one share of its data, from which the costs of jobs follow."""

    healpix_nside: int | None
    sphere: int  # pixels of a whole map
    ells: int
    fields: int
    maps: int
    pairs: int
    pixels: int  # observed
    samples: float = 0  # of all detectors
    runs: float = 0  # of samples in one pixel
    longest: float = 0  # samples in a segment
    streams: float = 0  # one for each detector in each segment
    beam_mmax: int = 14
    sorting_bytes: float = 0  # for each pixel of the sphere, to bring the user's maps into RING order
    shares: int = 0  # that the data are cut into, if several
    car: Car | None = None
    couplings: Mapping[str, Any] = field(default_factory=dict, hash=False)  # the attributes of optimal windows'
    is_counted: bool = False  # whether `pixels` is the true number

    @property
    def nside(self) -> int:
        """HEALPix's nside, or for CAR that of HEALPix rings as long."""
        if self.car:
            return self.car.around // 4
        return self.healpix_nside or math.isqrt(self.sphere // 12) + 1

    @property
    def area_deg2(self) -> float:
        """The area of a whole map."""
        if self.car:
            return float(self.car.row_areas.sum() * self.car.columns / (4 * math.pi)) * SKY_DEG2
        return SKY_DEG2

    @property
    def map_values(self) -> int:
        """The number of values in one realisation's maps."""
        return self.maps * self.fields * self.pixels

    @property
    def spectrum_values(self) -> int:
        """The number of values in one realisation's pseudo-spectra."""
        return self.pairs * self.fields**2 * self.ells

    @property
    def matrix_bytes(self) -> int:
        """The size of one pair's coupling matrices."""
        return 8 * self.ells**2 * (1 if self.fields == 1 else 5)

    @property
    def alm_bytes(self) -> int:
        """The size of one map's harmonic coefficients."""
        return 8 * self.fields * self.ells**2

    @property
    def band(self) -> float:
        """The fraction of the sphere in the observed rings. The rest of a whole map of zeros takes no memory."""
        return min(1, 2 * math.sqrt(self.pixels / self.sphere))

    @property
    def rings(self) -> float:
        """A quarter of the number of observed rings, which are all that transforms visit."""
        return self.band * (self.car.rows / 4 if self.car else self.nside)

    @property
    def transform_s(self) -> float:
        """The time of one map's harmonic transform."""
        return (1 if self.fields == 1 else 4) * self.rings * (1e-10 * self.ells**2 + 1e-7 * self.nside)


def foreseen_size(experiment: Experiment, files: UserFiles) -> Size:
    """The size of a run, from its config and the lengths of its files alone.

    The count of `samples` also decides whether a new folder has siblings and shares, so keep its values.
    """
    grid = _foreseen_grid(experiment, files)
    whole = Size(
        healpix_nside=experiment.sky.nside,
        sphere=grid.npix,
        ells=experiment.lmax + 1,
        fields=experiment.nfields,
        maps=len(experiment.map_names),
        pairs=len(experiment.pairs),
        pixels=grid.npix,
        car=grid if isinstance(grid, Car) else None,
    )
    if experiment.data.simulate:
        return _of_scan(whole, experiment.data.simulate.scan, len(experiment.detectors), files)
    if not experiment.data.tod:
        paths = files.paths([file for each in experiment.maps.values() for file in each.files])
        return replace(whole, sorting_bytes=max(_SORTING_BYTES[_arrangement(path)] for path in paths))
    lengths = [_bytes_in(path) / FILE_BYTES_PER_SAMPLE for path in files.paths(experiment.data.tod.file)]
    total = sum(lengths)
    longest = min(max(lengths), _LONGEST_UNREAD_SEGMENT)
    return replace(whole, pixels=int(min(grid.npix, total + 1)), samples=total, runs=total, longest=longest)


def _foreseen_grid(experiment: Experiment, files: UserFiles) -> Pixelisation:
    with suppress(InputError, OSError):  # the coverage says what is wrong with the first map, unless it is done
        return source_for(experiment).pixelisation(files)
    return Car.covering(2 * experiment.lmax, (0, 100), (-20, 20), poles=False)


def sharpened(size: Size, store: Path) -> Size:
    """A `size` with the true counts that a finished store of the sky, coverage, pointing or a coupling has."""
    with suppress(Exception):  # the job that reads a damaged store reports it
        attrs = read_attributes(store) or {}
        if "optimal_size" in attrs:
            return replace(size, couplings={**size.couplings, store.stem: attrs})
        if "sampling" in attrs:
            return replace(size, beam_mmax=max(each[0] for each in attrs["sampling"]))
        if "car" in attrs:
            car = Car(**attrs["car"])
            size = replace(size, car=car, sphere=car.npix)
        size = replace(size, pixels=attrs["shapes"]["pixel"][0], is_counted=True)
        if "summary" in attrs:
            return replace(size, **{key: attrs["summary"][key] for key in ("samples", "runs", "longest", "streams")})
        lengths = read_counts(store, "samples")
        runs = attrs.get("runs") or attrs["shapes"]["run_pixel"][0]
        return replace(size, samples=sum(lengths), runs=runs, longest=max(lengths), streams=len(lengths))
    return size


def within(size: Size, share: Share) -> Size:
    """The size of one share of the data. It is taken to see all the pixels."""
    runs = size.runs * share.samples / max(size.samples, 1)
    return replace(size, samples=share.samples, runs=min(runs, share.samples), streams=share.streams, shares=0)


def _bytes_in(path: Path) -> int:
    return sum(each.stat().st_size for each in (path, *path.rglob("*")) if each.is_file())


def _of_scan(whole: Size, scan: Scan, detectors: int, files: UserFiles) -> Size:
    """The size of a mock scan by so many `detectors`, on the pixels of `whole`."""
    if isinstance(scan, GroundScan):
        extent = ground_extent(scan, files, detectors)
        if not extent:
            # Taken as long, since a run that is planned with siblings still keeps the realisations that it has.
            return replace(whole, samples=_LONGEST_UNREAD_SEGMENT, longest=scan.segment_samples)
        size = _swept(whole, extent.samples * detectors, scan.speed_deg_s / scan.sample_rate_hz, extent.area_deg2)
        return replace(size, longest=extent.longest, streams=detectors * extent.segments)
    samples = scan_samples(scan)
    if isinstance(scan, BalloonScan):
        speed = max(part.speed_deg_s for part in scan.parts.values())
        area = 2 * scan.reach_deg * scan.throw_deg
    elif isinstance(scan, RasterScan):
        speed = scan.speed_deg_s
        area = scan.width_deg * scan.height_deg
    else:
        speed = 360 / scan.spin_period_s
        area = SKY_DEG2
    return replace(
        _swept(whole, samples * detectors, speed / scan.sample_rate_hz, area),
        longest=min(samples, scan.segment_samples * 3 // 2),
        streams=detectors * max(1, samples // scan.segment_samples),
    )


def _swept(whole: Size, samples: int, step_deg: float, area_deg2: float) -> Size:
    """The size of a scan that covers an area with samples `step_deg` apart."""
    crossings = 1.3 * step_deg / math.sqrt(whole.area_deg2 / whole.sphere)
    pixels = math.ceil(whole.sphere * min(1, area_deg2 / whole.area_deg2))
    return replace(whole, pixels=pixels, samples=samples, runs=samples * min(1, crossings))


@lru_cache(maxsize=256)
def _arrangement(path: Path) -> str:
    """How a FITS map holds its pixels: as a `list` of some, or all of them in `ring` or `nested` order."""
    header = b""
    opener = gzip.open if path.suffix == ".gz" else open
    with suppress(OSError, EOFError, zlib.error), opener(path, "rb") as file:
        header = file.read(30_000)
    if re.search(rb"INDXSCHM= 'EXPLICIT|OBJECT  = 'PARTIAL|TTYPE1  = 'PIXEL", header):
        return "list"
    return "ring" if b"ORDERING= 'RING" in header else "nested"
