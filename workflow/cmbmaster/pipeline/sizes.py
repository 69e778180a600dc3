"""How many realisations are held in memory at once."""

from cmbmaster.config.model import Config

BATCH_BYTES = 600 << 20


def skies_per_realisation(config: Config, kind: str) -> int:
    return config.nfields if kind in ("signal", "ranges") else 1


def lane_bytes(config: Config, npix: int) -> int:
    """What one sky costs while it is mapped: its sums, its maps and a copy for each beam."""
    beams = {(str(each.beam), each.needs_positions) for each in config.detectors.values()}
    return npix * config.nfields * (32 * len(config.map_names) + 12 * max(1, len(beams)))


def batch_size(config: Config, kind: str, npix: int) -> int:
    """It depends on the config alone, never on the machine, so that results do not either."""
    if kind != "noise" and any(each.needs_positions for each in config.detectors.values()):
        return 1  # each convolved sky is large
    lanes = min(16 if config.mapmaker.kind == "gls" else 32, BATCH_BYTES // lane_bytes(config, npix))
    for multiple in (16, 4):  # the widths of the spline kernels and of the FFTs
        if lanes > multiple:
            lanes -= lanes % multiple
    return max(1, lanes // skies_per_realisation(config, kind))
