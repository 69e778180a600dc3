"""The user's maps in a few labelled lines, for `cmbmaster check`."""

import numpy as np

from cmbmaster.config.maps import DataMap
from cmbmaster.inputs.description import Rows, Trial
from cmbmaster.inputs.maps.files import passband_of, read_user_map
from cmbmaster.inputs.maps.matrices import is_here, open_matrix
from cmbmaster.inputs.maps.splits import splits_of
from cmbmaster.store.variables import read_pixelisation
from cmbmaster.store.windows import read_windows


def map_rows(trial: Trial) -> Rows:
    """Yield lines on each map's files, band, beam and noise, and on how the maps are related."""
    config = trial.config
    for index, (name, given) in enumerate(config.maps.items()):
        for number, file in enumerate(given.files, 1):
            label = f"{name}[{number}]" if given.splits else name
            yield from _file_rows(trial, name, file, label)
        if given.splits:
            yield name, _noise_of_splits(trial, index)
        beam = trial.beam_in_words(index, given.beam)
        yield "", ", ".join([*_band(trial, name, given), beam, _noise(trial, index, given)])
        if given.observation_matrix:
            yield "", _matrix(trial, name)
        calibration = given.calibration.model_dump(exclude_defaults=True)
        if calibration:
            yield "", "to be undone: " + ", ".join(f"{key} {value:g}" for key, value in calibration.items())

    for group in splits_of(config.axes).groups:
        if len(group) > 1:
            names = ", ".join(config.map_names[index] for index in group)
            yield "one instrument", f"{names}: products of like-numbered splits are left out"
    if config.has_frequencies:
        yield "skies", f"{max(config.sky_of) + 1}, with no null tests between them"


def _file_rows(trial: Trial, name: str, file: str, label: str) -> Rows:
    path = trial.files.path(file)
    if not path.exists():
        yield label, f"{file} is gone; its stored results are used"
        return
    yield label, str(path)
    read = read_user_map(trial.config, name, path, None, read_pixelisation(trial.store("coverage")))
    rms = np.nanstd(read.values[0])
    yield "", f"units {read.units}, frame {read.frame or 'not stated'}, temperature rms {rms:.4g} uK"


def _matrix(trial: Trial, name: str) -> str:
    if not is_here(trial.config, trial.files, name):
        return "its observation matrix is gone; the stored realisations are used"
    matrix = open_matrix(trial.config, trial.files, name)
    pixels = matrix.observed(trial.store("coverage")["pixel"])
    entries = matrix.entries(pixels)
    sign = f", {matrix.convention or 'COSMO'}" if matrix.ncomp == 3 else ""
    return (
        f"skies go through {matrix.whole.name} ({matrix.numbering.ordering}{sign}): {entries:,} entries for "
        f"{len(pixels):,} pixels. The noise does not"
    )


def _band(trial: Trial, name: str, given: DataMap) -> list[str]:
    """Return a phrase on a map's frequency, or none if it has none."""
    if given.bandpass and trial.files.path(given.bandpass.file).exists():
        return [f"band centred on {passband_of(name, given, trial.files).centre_ghz:.4g} GHz"]
    if given.frequency_ghz:
        return [f"{given.frequency_ghz:g} GHz"]
    return []


def _noise(trial: Trial, index: int, given: DataMap) -> str:
    if given.splits:
        return f"noise shaped by {given.noise.file}" if given.noise else "noise taken to be even"
    if not given.noise:
        return "noise from its simulations" if given.simulations.noise else "noiseless"
    if given.noise.spectrum:
        return "noise spectrum"
    rms = trial.store("noise_model").read("rms", (index, 0))
    return f"median noise {np.nanmedian(rms):.3g} uK a pixel"


def _noise_of_splits(trial: Trial, index: int) -> str:
    """Describe the noise that the differences of a map's splits show."""
    config = trial.config
    count = config.axes.splits[index]
    spectra = trial.store("data_spectra", window=config.noise_window)
    coupling = trial.store("coupling", window=config.noise_window)

    moments = coupling.attrs["moments"][read_windows(coupling).indices(index)[0]]
    pseudo_at_lmax = spectra.read("smoothed_noise", (config.pairs.index((index, index)), 0, -1))
    level = np.sqrt(pseudo_at_lmax / moments["fsky"] / moments["w2"]) * 60 * 180 / np.pi
    fractions = ", ".join(f"{fraction:.0%}" for fraction in spectra["shares"][index, :count])
    return f"the mean of {count} splits has {level:.3g} uK arcmin in T at lmax; they bring {fractions} of that noise"
