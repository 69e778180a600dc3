"""A change of every config key, and the results that it makes stale. `test_fingerprints.py` holds the jobs to this.

It is written from what each key means, and from "What reruns" in docs/workflow.md. A new key needs one entry in
`CHANGES`. That names only the first results that the key alters, since `MADE_FROM` gives all that follow from those.
"""

from dataclasses import dataclass, field

from support import merged

# What each result is computed from. `signal` also stands for `ranges` and `tilted`, the other noiseless realisations,
# and `spectra.noise` is the rule `spectra` for the noise realisations.
MADE_FROM = {
    "sky": "",
    "pointing": "",
    "noise_model": "",
    "coverage": "",
    "instrument": "",
    "siblings": "",
    "coupling": "coverage",
    "matrix": "coverage",
    "matrix_export": "matrix",
    "added_noise": "coverage noise_model",
    "data_maps": "coverage",
    "data_spectra": "data_maps coupling",
    "optimal": "data_maps coupling sky noise_model matrix",
    "split_noise": "data_spectra noise_model",
    "signal": "coverage sky",
    "noise": "coverage noise_model",
    "signal_noise": "coverage sky noise_model fiducial split_noise",
    "spectra.signal": "signal coupling optimal",
    "spectra.noise": "noise coupling optimal",
    "spectra.signal_noise": "signal_noise coupling optimal",
    "transfer": "spectra.signal sky coupling",
    "scattering": "transfer",
    "noise_spectrum": "spectra.noise coupling",
    "fiducial": "data_spectra spectra.signal spectra.noise sky",
    "ensemble": "spectra.signal_noise",
    "products": "coupling noise_model noise_spectrum",
    "estimator": "data_spectra transfer scattering noise_spectrum",
    "covariance": "estimator fiducial ensemble products instrument",
    "exports": "covariance",
    "figures": "data_spectra transfer noise_spectrum noise_model",
    "validate": "sky pointing noise_model coupling instrument",
    "fit_plan": "instrument",
    "fit_templates": "",
    "fit_camb": "covariance",
    "fit_expansion": "covariance fit_camb",
    "fit_chain": "covariance sky fit_templates fit_expansion",
    "fit_cmb": "covariance sky fit_templates fit_expansion",
    "fit_trial": "covariance sky fit_templates fit_expansion",
    "fit": "fit_plan fit_chain fit_cmb fit_trial",
    "report": "validate figures covariance fit",
}
NOTHING = ""
POINTING = "pointing coverage siblings"
PROCESSING = "data_maps signal noise signal_noise siblings matrix added_noise"
SYSTEMATICS = "data_maps noise signal_noise added_noise"
NOISE = "noise_model siblings"
MAP_FILTERS = "data_spectra spectra.signal spectra.noise spectra.signal_noise"
REWRITTEN = "the same file, with other contents"


@dataclass(frozen=True)
class Study:
    """A config, and the entries of `MADE_FROM` that are different for it."""

    config: dict
    made_from: dict = field(default_factory=dict)

    def but(self, changes, **made_from):
        return Study(merged(self.config, changes), self.made_from | made_from)


COMMON = {
    "sky": {"nside": 16, "lmax": 32, "fields": "TQU", "spectrum": {"file": "theory.txt"}},
    "windows": {"w": {"disc": {"lon_deg": 85, "lat_deg": -45, "radius_deg": 30}}},
    "binnings": {"b": {"width": 10}},
    "monte_carlo": {"signal": 40, "noise": 40, "signal_noise": 40, "ranges": 2, "tilted": 2},
    "covariance": {"kind": "hybrid", "instrument": [{"gain": 0.01}]},
}
MAP_A = {"file": "a.fits", "beam": {"fwhm_arcmin": 200}, "noise": {"rms_uk": 1}, "frequency_ghz": 90}
MAP_B = {"file": "b.fits", "noise": {"rms_uk": 2}, "frequency_ghz": 150}
MATRIX = {"file": "matrix.npz", "ordering": "nested"}
SPLIT_A = {"splits": ["a1.fits", "a2.fits"], "instrument": "x", "noise": {"hits": "hits.fits"}}
SPLIT_B = {"splits": ["b1.fits", "b2.fits"], "instrument": "x"}
PURE_SKIES = {"T": "t_*.fits", "E": "e_*.fits", "B": "b_*.fits", "record": "skies.json"}
OWN = {"signal": PURE_SKIES, "noise": "n_*.fits", "signal_noise": "sn_*.fits"}
WHITE = {"net_uk_sqrt_s": 100}
DETECTOR = {"beam": {"fwhm_arcmin": 200}, "noise": WHITE, "weight": 1}
HIGHPASS = {"kind": "highpass", "cutoff_hz": 0.1}
CAR_SKY = {"nside": None, "car": {"resolution_arcmin": 120}}
# Planning costs nothing for each sample. This flight is large enough for shares, siblings and their pilot.
FLIGHT = {"kind": "balloon", "sample_rate_hz": 2000, "segment_samples": 10**7, "parts": {"p": {"segments": 20}}}
RASTER = {"kind": "raster", "sample_rate_hz": 1, "segment_samples": 10_000}
SATELLITE = {"kind": "satellite", "sample_rate_hz": 1, "duration_days": 0.5, "segment_samples": 20_000}
GROUND = {"kind": "ground", "sample_rate_hz": 1, "field": {"days": 2}}

MAPS = Study(COMMON).but({"data": {"maps": {"a": MAP_A, "b": MAP_B}}, "filters": [{"kind": "dipole"}]})
SAMPLES = Study(COMMON).but(
    {
        "detectors": {"A": DETECTOR, "B": DETECTOR | {"angle_deg": 90}},
        "filters": [HIGHPASS],
        "splits": {"s": {"time": "even"}},
        "observation_matrix": {"use": False},  # or planning would look at the samples
    }
)
# The sky and the noise are put into mock data.
MOCK = SAMPLES.but({"data": {"simulate": {"scan": FLIGHT, "hwp_hz": 2}}}, data_maps="coverage sky noise_model")
SMALL = MOCK.but({"data": {"simulate": {"scan": None}}}).but({"data": {"simulate": {"scan": RASTER}}})
# Planning does not open files that go by their names, so a key may take a value that does not suit this file.
FILES = SAMPLES.but({"data": {"tod": {"file": "flight.h5", "order": "name"}}, "monte_carlo": {"siblings": True}})
NO_WEIGHTS = {"detectors": {"A": {"weight": None}, "B": {"weight": None}}}
ESTIMATED = {"detectors": {"A": {"noise": {"net_uk_sqrt_s": None, "estimate": True}}}}
TWO_PAIRS = {"C": DETECTOR | {"offset_deg": [1, 0]}, "D": DETECTOR | {"offset_deg": [1, 0], "angle_deg": 90}}
PAIRS = {"kind": "pair_difference"}
IN_SHARES = SMALL.but({"shares": {"segments": 1}})
ON_THE_GROUND = IN_SHARES.but({"data": {"simulate": {"scan": GROUND}}})
BY_SEGMENT = WHITE | {"segments": {"p-00*": WHITE}}
MANY_NOISES = {
    "detectors": {"A": {"noise": BY_SEGMENT}},
    "correlated_noise": {"air": {"noise": WHITE}},
    "data": {"simulate": {"actual": {"detectors": {"A": {"noise": BY_SEGMENT}}}}},
}
ARRAY = MOCK.but({"detectors": TWO_PAIRS, "atmosphere": {"rms_uk": 100}})
BY_MATRIX = IN_SHARES.but({"observation_matrix": {"use": True, "export": True}, "monte_carlo": {"siblings": True}})

FIT = {"cosmology": ["r"], "foregrounds": ["dust"]}

STUDIES = {
    "maps": MAPS,
    "fits": MAPS.but({"windows": {"v": {"apodise_deg": 10}}, "binnings": {"c": {"width": 8}}, "fits": {"f": FIT}}),
    "fit_of_camb": SMALL.but({"fits": {"f": {"cosmology": ["H0", "tau"]}}}),
    "fit_of_samples": SMALL.but({"fits": {"f": {"foregrounds": ["dust"], "frequency_ghz": 150}}}),
    "matrix": MAPS.but({"data": {"maps": {"a": {"observation_matrix": MATRIX}}}}),
    "noise_spectrum": MAPS.but({"data": {"maps": {"a": {"noise": {"rms_uk": None, "spectrum": {"file": "nl.txt"}}}}}}),
    "deprojection": MAPS.but({"filters": [{"kind": "deproject", "templates": [{"file": "dust.fits"}]}]}),
    "two_windows": MAPS.but(
        {"windows": {"v": {"apodise_deg": 10}}, "monte_carlo": {"fiducial": "theory"}}, fiducial=""
    ),
    # The probes of a known processing get no optimal weights, but the tilted skies do.
    "optimal": MAPS.but(
        {"windows": {"w": {"estimator": "optimal"}}, "monte_carlo": {"fiducial": "theory"}},
        fiducial="",
        transfer="signal sky coupling",
        scattering="transfer spectra.signal",
    ),
    "splits": Study(COMMON).but({"data": {"maps": {"a": SPLIT_A, "b": SPLIT_B}}, "filters": [{"kind": "dipole"}]}),
    "car": MAPS.but({"sky": CAR_SKY, "filters": [{"kind": "kspace", "lx": 4, "mask": "filter_mask.fits"}]}),
    "unstored": MAPS.but(
        {"monte_carlo": {"store_maps": False}},
        signal="coverage sky coupling",
        noise="coverage noise_model coupling",
        signal_noise="coverage sky noise_model fiducial coupling",
        transfer="signal",
        noise_spectrum="noise",
        ensemble="signal_noise",
        fiducial="data_spectra signal noise",
    ),
    "theory": MAPS.but({"monte_carlo": {"fiducial": {"spectrum": {"file": "fiducial.txt"}}}}, fiducial=""),
    "own_simulations": Study(COMMON).but(
        {"data": {"maps": {"a": {"file": "a.fits", "simulations": OWN, "calibration": {"gain": 1.1}}}}}, fiducial=""
    ),
    "mock": MOCK,
    "noises": MOCK.but(MANY_NOISES),
    "small_mock": SMALL,
    "car_mock": IN_SHARES.but({"sky": CAR_SKY}),
    "scans": IN_SHARES,
    "ground": ON_THE_GROUND,
    "schedule": ON_THE_GROUND.but({"data": {"simulate": {"scan": {"field": None, "schedule": {"file": "plan.txt"}}}}}),
    "weights_from_noise": MOCK.but(NO_WEIGHTS),
    "gls": SMALL.but(NO_WEIGHTS | {"mapmaker": {"kind": "gls"}}, signal="coverage sky noise_model"),
    "array": ARRAY,
    "pairs": ARRAY.but({"filters": [PAIRS, HIGHPASS]}),
    "sign_flips": MOCK.but(
        {"sign_flips": {}},
        noise="data_maps",
        signal_noise="data_maps sky fiducial",
    ),
    "own_matrix": BY_MATRIX,
    "matrix_of_two_beams": BY_MATRIX.but({"detectors": {"A": {"beam": {"fwhm_arcmin": 210}}}}),
    "files": FILES,
    "files_in_shares": FILES.but({"shares": {"segments": 1}}),
    "estimated": FILES.but(ESTIMATED | {"shares": {"segments": 1}}),
    "focal_plane": SMALL.but({"detectors": None, "focal_plane": {"file": "plane.csv"}}),
}


@dataclass(frozen=True)
class Change:
    """One key of the section at `place` takes a new `value`. `given` replaces that section first, if it is not None."""

    study: str
    place: str
    given: object
    key: str
    value: object
    alters: str
    may_alter: str


def each_of(study, place, alters, /, given=None, may_alter="", **values):
    """One change for each of the `values`. All make the results in `alters` stale.

    `may_alter` names results that are made again although they need not be.
    """
    return [Change(study, place, given, key, value, alters, may_alter) for key, value in values.items()]


def table(name, **keys):
    return {"file": name, **keys}


SCAN, ACTUAL = "data.simulate.scan", "data.simulate.actual"
ELLIPSE = {"lon_deg": 85, "lat_deg": -45, "a_deg": 20, "b_deg": 12}
LINE = {"frequency_hz": 1, "width_hz": 0.1, "amplitude": 3}
NOISE_MODEL = {"net_uk_sqrt_s": 90, "knee_hz": 0.2, "slope": 2, "plateau_hz": 0.01, "lines": [LINE]}
NOISE_TABLE = {"file": REWRITTEN, "quantity": "asd", "units": "mK", "hdu": 2}
NOISE_PLUGIN = {"plugin": REWRITTEN, "options": {"level": 2}}
SPECTRUM_TABLE = {"file": REWRITTEN, "quantity": "Cl", "units": "K2", "columns": ["ell", "TT"], "hdu": 2}
GLITCHES = {"rate_hz": 0.1, "amplitude_uk": 100}
ELLIPTICAL = {"fwhm_arcmin": 200, "ellipticity": 1.2}
JITTER = {"along_arcmin": 5}


# These sections stand at several places, and each place reaches the fingerprints in its own way.
def spectrum_changes(study, place, alters):
    return [
        *each_of(study, place, alters, given=table("spectrum.txt"), **SPECTRUM_TABLE),
        *each_of(study, place, alters, given={"camb": {"H0": 67}}, camb={"H0": 70}),
    ]


def beam_table_changes(study, place, alters):
    keys = {"kind": "wl", "column": 2, "hdu": 2, "normalise": False, "angle_units": "deg", "polarisation_columns": [2]}
    return each_of(study, place, alters, given=table("beam.txt"), file=REWRITTEN, **keys)


def noise_changes(study, place, alters):
    return [
        *each_of(study, place, alters, given=WHITE, **NOISE_MODEL),
        *each_of(study, place, alters, given=table("psd.txt", quantity="psd"), **NOISE_TABLE),
        *each_of(study, place, alters, given={"plugin": "my_noise:power"}, **NOISE_PLUGIN),
        *each_of(study, f"{place}.lines.0", alters, given=LINE, frequency_hz=2, width_hz=0.2, amplitude=4, harmonics=2),
    ]


def systematics_changes(study, detector, alters):
    pickup, plate = {"amplitude_uk": 10}, {"harmonic": 2, "amplitude_uk": 10}
    return [
        *each_of(study, f"{detector}.glitches", alters, given=GLITCHES, rate_hz=0.2, amplitude_uk=50, decay_s=1),
        *each_of(study, f"{detector}.pickup.0", alters, given=pickup, amplitude_uk=20, period_deg=20),
        *each_of(study, f"{detector}.pickup.0", alters, given=pickup, phase_deg=5, scatter=0.1),
        *each_of(study, f"{detector}.hwp_signal.0", alters, given=plate, harmonic=4, amplitude_uk=20, phase_deg=5),
    ]


RUN = [
    *each_of("maps", "", NOTHING, name="other"),
    *each_of("maps", "", "signal noise signal_noise", seed=2),
    *each_of("mock", "", "data_maps signal noise signal_noise", seed=2),
    *each_of("files_in_shares", "", "signal noise signal_noise", seed=2),
    *each_of("estimated", "", "noise_model signal", seed=2),
    *each_of("mock", "shares", NOTHING, given={"segments": 10}, may_alter="pointing", segments=7),
    *each_of("mock", "shares", NOTHING, given={"samples": 2e8}, may_alter="pointing", samples=1.5e8),
]

OWN_MATRIX = [
    *each_of("own_matrix", "observation_matrix", NOTHING, use=False, memory_gb=3, export=False),
    *each_of("own_matrix", "", "data_maps signal noise signal_noise added_noise", seed=2),
    *each_of("own_matrix", "sky.spectrum", "sky", file=REWRITTEN),
    *each_of("own_matrix", "monte_carlo", "fiducial", fiducial="theory"),
    *each_of("own_matrix", "monte_carlo", "noise signal_noise added_noise", siblings=False),
    *each_of("own_matrix", "filters.0", PROCESSING, cutoff_hz=0.2),
    *each_of("own_matrix", "splits.s", "coverage siblings", time="odd"),
    *each_of("own_matrix", "detectors.A", "coverage siblings", weight=2),
    *each_of("own_matrix", "detectors.A", POINTING, angle_deg=10),
    *each_of("own_matrix", "detectors.A", SYSTEMATICS, glitches={"rate_hz": 0.01, "amplitude_uk": 100}),
    *each_of("own_matrix", "detectors.A.noise", NOISE, knee_hz=0.2),
    *each_of("own_matrix", "detectors.A.beam", "sky matrix", fwhm_arcmin=100),
    *each_of("own_matrix", "sky", "sky matrix_export", pixel_window=False),
    *each_of("matrix_of_two_beams", "detectors.A.beam", "sky matrix", fwhm_arcmin=100),
    *each_of("matrix_of_two_beams", "sky", "sky coupling instrument matrix", lmax=40),
]

SKY = [
    *each_of("maps", "sky", "sky coverage", nside=32, fields="T"),
    *each_of("maps", "sky", "coverage", frame="galactic"),
    *each_of("maps", "sky", "sky coupling instrument", lmax=40),
    *each_of("maps", "sky", "sky", pixel_window=False),
    *each_of("maps", "sky", "coupling", iterations=3),
    *spectrum_changes("maps", "sky.spectrum", "sky"),
    *each_of("maps", "sky.spectrum", NOTHING, file="copy_of_theory.txt"),
    *each_of("mock", "sky", f"sky {POINTING}", nside=32, fields="T"),
    *each_of("mock", "sky", POINTING, frame="galactic"),
    *each_of("mock", "sky", "sky coupling instrument", lmax=40),
    *each_of("mock", "sky", "sky", pixel_window=False),
    *each_of("mock", "sky.spectrum", "sky", file=REWRITTEN),
    *each_of("files_in_shares", "sky.spectrum", "sky", file=REWRITTEN),
    *each_of("car", "sky", "sky data_maps noise", may_alter="coupling", pixel_window=False),
    *each_of("car", "sky.car", "sky coverage", resolution_arcmin=60, lon_deg=[0, 120], lat_deg=[-80, 0]),
    *each_of("car", "sky.car", "sky coverage", rings="clenshaw_curtis"),
    *each_of("car_mock", "sky.car", f"sky {POINTING}", resolution_arcmin=60),
]

MAP = "data.maps.a"
SKIES = "signal signal_noise"
MAP_KEYS = [
    # Which pixels are observed is read with the values.
    *each_of("maps", MAP, "coverage", file=REWRITTEN, hdu=2, columns=[1, 2, 3], frame="galactic", unobserved=0),
    *each_of("maps", MAP, "data_maps", may_alter="coverage", units="mK", convention="IAU"),
    *each_of("maps", MAP, "exports", frequency_ghz=95, bandpass=table("band.txt")),
    *each_of("maps", MAP, "fiducial", frequency_ghz=150),  # the two maps now have one sky
    *each_of("maps", f"{MAP}.bandpass", "exports", given=table("band.txt"), file=REWRITTEN, column=2, hdu=2),
    *each_of("maps", f"{MAP}.bandpass", "exports", given=table("band.txt"), frequency_units="Hz"),
    *each_of("maps", f"{MAP}.bandpass", "exports", given=table("band.txt"), response_to="rayleigh_jeans"),
    *each_of("maps", f"{MAP}.beam", "sky", fwhm_arcmin=100),
    *each_of("maps", f"{MAP}.beam", NOTHING, may_alter="sky", angle_deg=30),  # a map's beam is round
    *beam_table_changes("maps", f"{MAP}.beam", "sky"),
    *each_of("maps", f"{MAP}.noise", "noise_model", rms_uk=3, polarisation_factor=2),
    *each_of("maps", f"{MAP}.noise", "noise_model", given={"white_uk_arcmin": 10}, white_uk_arcmin=20),
    # A window may be weighted by a map of the noise.
    *each_of("maps", f"{MAP}.noise", "noise_model coupling", given={"rms_uk": 1, "hits": "hits.fits"}, hits=REWRITTEN),
    *each_of(
        "maps",
        f"{MAP}.noise",
        "noise_model coupling",
        given={"variance": "variance.fits"},
        variance=REWRITTEN,
        quantity="rms",
        hdu=2,
        column=1,
        units="mK2",
    ),
    *each_of("noise_spectrum", f"{MAP}.noise.spectrum", "noise_model", **SPECTRUM_TABLE),
    *each_of("noise_spectrum", "sky", "sky coupling instrument noise_model", lmax=40),
    *each_of("splits", MAP, "coverage", splits=["a1.fits", "a3.fits"]),
    # It decides which splits are crossed, in the data and in all that has noise.
    *each_of("splits", MAP, "data_spectra spectra.signal_noise", may_alter="spectra.signal products", instrument="y"),
    *each_of("splits", f"{MAP}.noise", "noise_model coupling", hits=REWRITTEN),
    *each_of("own_simulations", f"{MAP}.simulations", "noise", noise=REWRITTEN),
    *each_of("maps", f"{MAP}.calibration", "data_maps noise signal_noise", given={}, gain=1.1, angle_deg=2),
    *each_of("maps", f"{MAP}.calibration", "data_maps noise signal_noise", given={}, polarisation_efficiency=0.9),
    *each_of("matrix", f"{MAP}.observation_matrix", SKIES, file=REWRITTEN, ordering="ring", convention="IAU"),
    *each_of("matrix", f"{MAP}.observation_matrix", NOTHING, convention="COSMO"),
    *each_of("maps", MAP, SKIES, observation_matrix=MATRIX),
    # A matrix acts on the sky as the detectors saw it, which only a gain does not alter.
    *each_of("matrix", f"{MAP}.calibration", "data_maps noise signal_noise", given={}, gain=1.1),
    *each_of("matrix", f"{MAP}.calibration", f"data_maps noise {SKIES}", given={}, angle_deg=2),
    *each_of("own_simulations", f"{MAP}.calibration", "data_maps noise", gain=1.2),
    *each_of("own_simulations", f"{MAP}.simulations", "signal signal_noise", hold_calibration=True),
    *each_of("own_simulations", f"{MAP}.simulations", "signal_noise", signal_noise=REWRITTEN),
    *each_of("own_simulations", f"{MAP}.simulations.signal", "signal", **dict.fromkeys(PURE_SKIES, REWRITTEN)),
]

SAMPLE_FILES = [
    *each_of("files", "data.tod", POINTING, file=REWRITTEN, format="native", columns={"signal": "other"}, hdu=2),
    *each_of("files", "data.tod", POINTING, site="so", flag_masks={"shared": 47}),
    *each_of("files", "data.tod", POINTING, sample_rate_hz=3, frame="ecliptic", angle_units="rad", convention="IAU"),
    *each_of("files", "data.tod.flag_masks", POINTING, given={"shared": 15}, shared=47, detector=15),
    *each_of("files", "data.tod", "pointing", ignore=["spare"]),
    *each_of("files", "data.tod", NOTHING, order="time"),  # a correction marks the runs whose order it changes
    *each_of("files", "data.tod", "data_maps", may_alter=POINTING, units="K"),
    *each_of(
        "files",
        "data.tod.site",
        POINTING,
        given={"lat_deg": -23, "lon_deg": -68, "pressure_mbar": 500},
        lat_deg=-24,
        lon_deg=-67,
        pressure_mbar=0,
        temperature_c=10,
        humidity=0.5,
    ),
    *each_of("files_in_shares", "data.tod", POINTING, file=REWRITTEN, convention="IAU"),
    *each_of("estimated", "data.tod", f"noise_model {POINTING}", file=REWRITTEN, convention="IAU"),
]

SCANS = [
    *each_of("mock", "data.simulate", POINTING, hwp_hz=3),
    *each_of("small_mock", "data.simulate", POINTING, hwp_hz=3, scan=SATELLITE),
    *each_of("mock", SCAN, POINTING, sample_rate_hz=2100, segment_samples=9 * 10**6, site_lat_deg=-78, ra_deg=80),
    *each_of("mock", SCAN, POINTING, dec_deg=-44, throw_deg=50, elevations_deg=[45]),
    *each_of("mock", SCAN, POINTING, given=FLIGHT | {"site_lat_deg": -23, "elevations_deg": [45]}, reach_deg=20),
    *each_of("mock", f"{SCAN}.parts.p", POINTING, speed_deg_s=2),
    *each_of("mock", f"{SCAN}.parts.p", "pointing coverage", segments=21),  # the pilot's segments stay as they are
    *each_of("scans", SCAN, POINTING, sample_rate_hz=1.1, segment_samples=8000, lon_deg=80, lat_deg=-40, passes=2),
    *each_of("scans", SCAN, POINTING, width_deg=40, height_deg=25, row_spacing_arcmin=4, speed_deg_s=0.9, angle_deg=9),
    *each_of("scans", SCAN, POINTING, given=SATELLITE, sample_rate_hz=1.1, segment_samples=15_000, duration_days=0.6),
    *each_of("scans", SCAN, POINTING, given=SATELLITE, spin_period_s=50, opening_angle_deg=80, year_days=100),
    *each_of("scans", SCAN, POINTING, given=SATELLITE, precession_period_days=1, precession_angle_deg=20),
    *each_of("scans", SCAN, POINTING, given=GROUND, sample_rate_hz=1.1, segment_samples=4000, speed_deg_s=2),
    *each_of("scans", SCAN, POINTING, given=GROUND, speed_on_sky=True, acceleration_deg_s2=2),
    *each_of("ground", f"{SCAN}.field", POINTING, ra_deg=80, dec_deg=-40, radius_deg=8, site_lat_deg=-24, days=3),
    *each_of("ground", f"{SCAN}.field", POINTING, site_lon_deg=-60, start_utc="2031-03-01", elevations_deg=[45]),
    *each_of("ground", f"{SCAN}.field", POINTING, boresight_deg=[45]),
    *each_of("schedule", f"{SCAN}.schedule", POINTING, file=REWRITTEN, patches=["south"]),
]

A = "detectors.A"
DETECTORS = [
    *each_of("mock", A, POINTING, angle_deg=10, efficiency=0.9, offset_deg=[0.5, 0]),
    *each_of("mock", A, "coverage siblings", weight=2),
    *each_of("mock", f"{A}.beam", "sky", fwhm_arcmin=100),
    *each_of("mock", f"{A}.beam", "sky pointing", ellipticity=1.2),  # it now needs each sample's orientation
    *each_of("mock", f"{A}.beam", "sky", given=ELLIPTICAL, angle_deg=30),
    *beam_table_changes("mock", f"{A}.beam", "sky"),
    *each_of("mock", f"{A}.pointing_error", "sky", given=JITTER, along_arcmin=6, across_arcmin=2),
    *noise_changes("mock", f"{A}.noise", NOISE),
    *each_of("mock", f"{A}.noise", NOISE, segments={"p-00*": {"net_uk_sqrt_s": 50}}),
    *noise_changes("noises", f"{A}.noise.segments.p-00*", NOISE),
    *each_of("weights_from_noise", f"{A}.noise", f"coverage {NOISE}", net_uk_sqrt_s=50),
    *each_of("weights_from_noise", f"{A}.noise", NOISE, knee_hz=0.2),
    *each_of(
        "weights_from_noise", f"{A}.noise", f"coverage {NOISE}", given=table("psd.txt", quantity="psd"), file=REWRITTEN
    ),
    *each_of("gls", f"{A}.noise", NOISE, knee_hz=0.2),
    *each_of("files_in_shares", f"{A}.noise", NOISE, knee_hz=0.2),
    *each_of("files", A, NOISE, noise={"estimate": True}),
    *each_of("estimated", f"{A}.noise", NOISE, per_segment=True),
    *systematics_changes("mock", A, SYSTEMATICS),
    *each_of("mock", "correlated_noise.air", NOISE, given={"noise": WHITE}, detectors=["A"]),
    *noise_changes("noises", "correlated_noise.air.noise", NOISE),
    *each_of("array", "atmosphere", NOISE, rms_uk=50, height_m=500, wind_m_s=5, wind_from_deg=0, outer_scale_m=100),
    *each_of("sign_flips", "sign_flips", "data_maps", groups=32),
    *each_of("mock", "", "data_maps noise signal_noise", may_alter="signal", sign_flips={}),
    *each_of("mock", "splits.s", "coverage siblings", detectors=["A"], time="odd", segments=["p-00*"]),
]

ACTUAL_A = f"{ACTUAL}.detectors.A"
MOCK_DATA = [
    *each_of("mock", ACTUAL, "data_maps", given={}, spectrum=table("actual.txt")),
    *spectrum_changes("mock", f"{ACTUAL}.spectrum", "data_maps"),
    *each_of("mock", f"{ACTUAL_A}.beam", "data_maps", given=ELLIPTICAL, fwhm_arcmin=100, ellipticity=1.3, angle_deg=30),
    *beam_table_changes("mock", f"{ACTUAL_A}.beam", "data_maps"),
    *noise_changes("noises", f"{ACTUAL_A}.noise", "data_maps"),
    *noise_changes("noises", f"{ACTUAL_A}.noise.segments.p-00*", "data_maps"),
    *systematics_changes("mock", ACTUAL_A, "data_maps"),
    *each_of("mock", f"{ACTUAL_A}.pointing_error", "data_maps", given=JITTER, along_arcmin=6, across_arcmin=2),
    *each_of("mock", ACTUAL_A, "data_maps", given={}, gain=1.1, beam={"fwhm_arcmin": 100}),
    *each_of("mock", ACTUAL_A, "data_maps", given={}, noise={"net_uk_sqrt_s": 50}, glitches=GLITCHES),
    # These need more of the pointing to be kept.
    *each_of(
        "mock",
        ACTUAL_A,
        "data_maps pointing",
        given={},
        pickup=[{"amplitude_uk": 10}],
        hwp_signal=[{"harmonic": 2, "amplitude_uk": 10}],
        pointing_error=JITTER,
    ),
]

FOCAL_PLANE = [
    *each_of("focal_plane", "focal_plane", POINTING, rotation_deg=30),
    *each_of("focal_plane", "focal_plane", f"sky {POINTING}", select={"name": ["A", "B"]}, exclude={"name": "C"}),
    *each_of("focal_plane", "focal_plane", "sky", file=REWRITTEN, ignore=["fwhm_arcmin", "spare"]),
    *each_of("focal_plane", "focal_plane", f"{NOISE} coverage", given=table("toast.h5"), noise_model="weighted"),
    *each_of("focal_plane", "focal_plane", NOTHING, file="copy_of_plane.csv"),
    *each_of("focal_plane", "focal_plane", "sky", given=table("plane.fits", hdu=1), hdu=2),
    *each_of(
        "focal_plane",
        "focal_plane.columns.fwhm_arcmin",
        "sky",
        given={"column": "spare"},
        column="fwhm_arcmin",
        units="arcsec",
        factor=2,
    ),
]

FIRST, SECOND = "filters.0", "filters.1"
TIME_FILTERS = [
    *each_of("mock", FIRST, PROCESSING, kind="lowpass", cutoff_hz=0.2, shape="gaussian", segments=["p-00*"]),
    *each_of("mock", FIRST, PROCESSING, given=HIGHPASS | {"shape": "knee"}, slope=3),
    *each_of("files_in_shares", FIRST, PROCESSING, cutoff_hz=0.2),
    *each_of("estimated", FIRST, PROCESSING, cutoff_hz=0.2),
    *each_of("gls", FIRST, PROCESSING, cutoff_hz=0.2),
    *each_of("mock", "", POINTING, filters=[{"kind": "dipole"}]),  # segments are no longer cut to fast lengths
    *each_of("array", SECOND, PROCESSING, given=PAIRS, may_alter="coverage", within_arcmin=2, groups=["*"]),
    *each_of("array", SECOND, "coverage", given={"kind": "demodulate"}, cutoff_hz=1),
    *each_of("array", SECOND, PROCESSING, given={"kind": "common_mode"}, order=1, groups=["[AB]", "[CD]"]),
    *each_of("array", SECOND, PROCESSING, given={"kind": "common_mode"}, segments=["p-00*"]),
]
for step, values in [
    (HIGHPASS, {}),
    ({"kind": "common_mode"}, {}),
    ({"kind": "notch", "frequency_hz": 1, "width_hz": 0.1}, {"frequency_hz": 2, "width_hz": 0.2}),
    ({"kind": "polynomial"}, {"order": 2}),
    ({"kind": "azimuth_template"}, {"width_deg": 2}),
    ({"kind": "hwp_synchronous"}, {"harmonics": 4}),
    ({"kind": "plugin", "plugin": "my_filter:apply"}, {"plugin": REWRITTEN, "options": {"order": 2}}),
]:
    TIME_FILTERS += each_of("pairs", "filters.2", PROCESSING, given=step, segments=["p-00*"], fields="T", **values)
TIME_FILTERS += [
    # These two change whether the turns of the scan are kept with the pointing.
    *each_of("mock", SECOND, f"pointing {PROCESSING}", given={"kind": "polynomial"}, per="segment"),
    *each_of("mock", SECOND, f"pointing {PROCESSING}", given={"kind": "azimuth_template"}, per_direction=True),
]

MAPMAKER = [
    *each_of("weights_from_noise", "mapmaker", PROCESSING, given={}, may_alter="pointing", kind="gls"),
    *each_of("small_mock", "mapmaker", "coverage", given={}, max_condition=10),  # it acts on the sum of any shares
    *each_of("gls", "mapmaker", PROCESSING, tolerance=1e-4, weights="exact", max_iterations=100),
]

FILTERS_ON_MAPS = [
    *each_of("maps", FIRST, MAP_FILTERS, kind="monopole"),
    *each_of("mock", SECOND, MAP_FILTERS, given={"kind": "dipole"}, kind="monopole"),
    *each_of("splits", FIRST, MAP_FILTERS, kind="monopole"),
    *each_of("unstored", FIRST, "data_spectra signal noise signal_noise", kind="monopole"),
    *each_of("maps", FIRST, MAP_FILTERS, given={"kind": "stripes"}, angle_deg=10, width_arcmin=300),
    *each_of("deprojection", FIRST, "coupling", maps=["a"]),
    *each_of("deprojection", f"{FIRST}.templates.0", "coupling", file=REWRITTEN, fields="T", hdu=2, columns=[1]),
    *each_of("deprojection", f"{FIRST}.templates.0", "coupling", frame="galactic", convention="IAU"),
    *each_of("car", FIRST, PROCESSING, lx=5, ly=3),
    *each_of("car", f"{FIRST}.mask", PROCESSING, given=table("filter_mask.fits"), file=REWRITTEN, hdu=2, column=1),
    *each_of("car", f"{FIRST}.mask", PROCESSING, given=table("filter_mask.fits"), frame="galactic"),
    *each_of("car_mock", SECOND, PROCESSING, given={"kind": "kspace", "lx": 4}, lx=5),
]

W = "windows.w"
HOLES = table("sources.txt", radius_arcmin=300)
WINDOWS = [
    *each_of("maps", W, "coupling", apodisation="cosine", min_hits=1, apodise_deg=10, weight="hits", coupling="flat"),
    *each_of("maps", W, "coupling", purify_b=True, estimator="optimal"),
    *each_of("optimal", W, "optimal", optimal_lmax=10),
    *each_of("optimal", W, NOTHING, optimal_memory_gb=5),
    *each_of("optimal", "data.maps.a", "optimal signal signal_noise", observation_matrix=MATRIX),
    *each_of("optimal", FIRST, f"optimal transfer {MAP_FILTERS}", kind="monopole"),
    *each_of("theory", "windows", "figures", v={"estimator": "optimal"}),
    *each_of("maps", W, "coupling", may_alter="coverage", polarisation={"apodise_deg": 10}, maps={"a": {}}),
    *each_of("maps", f"{W}.polarisation", "coupling", given=table("mask.fits"), file=REWRITTEN),
    *each_of("maps", f"{W}.maps.a", "coupling", given=table("mask.fits"), file=REWRITTEN),
    *each_of("maps", f"{W}.disc", "coupling", lon_deg=80, lat_deg=-40, radius_deg=20),
    *each_of("maps", f"{W}.ellipse", "coupling", given=ELLIPSE, lon_deg=8, lat_deg=4, a_deg=9, b_deg=9, angle_deg=9),
    *each_of("maps", W, "coupling", given=table("mask.fits"), file=REWRITTEN, hdu=2, column=1, frame="galactic"),
    *each_of("maps", f"{W}.holes", "coupling", given=HOLES, file=REWRITTEN, radius_arcmin=200, taper_arcmin=60, hdu=2),
    *each_of("maps", f"{W}.holes", "coupling", given=HOLES, lon_column=2, lat_column=3, colatitude_column=3),
    *each_of("maps", f"{W}.holes", "coupling", given=HOLES, frame="galactic", angle_units="rad"),
    *each_of("mock", f"{W}.disc", "coupling", radius_deg=20),
    *each_of("splits", f"{W}.disc", "coupling", radius_deg=20),
    *each_of("unstored", f"{W}.disc", "coupling", radius_deg=20),
    *each_of("theory", f"{W}.disc", "coupling", radius_deg=20),
    *each_of("two_windows", "windows.v", "coupling", given={}, times=["w"]),
    *each_of("maps", "windows", "figures", v={"apodise_deg": 10}),  # a new window leaves the first alone
]

BINNINGS = [
    *each_of("maps", "binnings.b", "estimator", start=4, width=8, stop=25, flat="Cl"),
    *each_of("maps", "binnings.b", "estimator", given={"edges": [2, 10, 20]}, edges=[2, 12, 20]),
    *each_of("maps", "binnings.b", "estimator", given=table("bins.txt"), file=REWRITTEN),
    *each_of("maps", "binnings", "report", c={"width": 5}),
]

MONTE_CARLO = [
    *each_of("maps", "monte_carlo", "transfer", signal=50),
    *each_of("maps", "monte_carlo", "noise_spectrum", noise=50),
    *each_of("maps", "monte_carlo", "ensemble", signal_noise=50),
    *each_of("maps", "monte_carlo", "scattering", ranges=3, tilted=3),
    *each_of("maps", "monte_carlo", "transfer fiducial", signal=20),  # fewer than the fiducial sky takes
    *each_of("maps", "monte_carlo", "noise_spectrum fiducial", noise=20),
    *each_of("maps", "monte_carlo", NOTHING, per_job=7),
    *each_of("maps", "monte_carlo", "signal noise signal_noise", store_maps=False),
    *each_of("mock", "monte_carlo", "noise signal_noise", siblings=False),
    *each_of("maps", "monte_carlo", "fiducial", fiducial="theory"),
    *each_of("maps", "monte_carlo.fiducial", "fiducial", given={}, width=5, realisations=16),
    *each_of("two_windows", "monte_carlo.fiducial", "fiducial", given={}, window="v"),
    *spectrum_changes("theory", "monte_carlo.fiducial.spectrum", "fiducial"),
    *each_of("maps", "transfer", "transfer fiducial", given={}, first_guess="general", form="printed", smoothing=10),
    *each_of("maps", "transfer", "transfer fiducial", given={}, iterations=3, control_variates=False),
]

ERROR = "covariance.instrument.0"
COVARIANCE = [
    *each_of("maps", "covariance", "covariance", kind="monte_carlo", monte_carlo_errors=True),
    *each_of("maps", "covariance", "ensemble", kind="analytic"),
    *each_of("maps", ERROR, "instrument", maps=["a"], gain=0.02, polarisation_efficiency=0.02),
    *each_of("maps", f"{ERROR}.beam_modes", "instrument", given=table("modes.txt"), file=REWRITTEN, kind="relative"),
    *each_of("maps", f"{ERROR}.beam_modes", "instrument", given=table("modes.txt"), columns=[2], hdu=2),
]

MODEL, CHAINS = "fit_plan fit_chain fit_cmb fit_trial", "fit_chain fit_cmb"
CORRELATION = {"between": ["dust.beta", "r"], "coefficient": 0.5}
FITS = [
    *each_of("fits", "fits.f", MODEL, binning="c"),
    *each_of("fits", "fits.f", f"{CHAINS} fit_trial", window="v"),
    *each_of("fits", "fits.f", MODEL, cosmology=["r", "A_lens"], foregrounds=["synchrotron"], form="gaussian"),
    *each_of("fits", "fits.f", MODEL, calibration={"a": ["gain"]}, priors={"dust.beta": 1.5}),
    *each_of("fits", "fits.f", "fit_templates fit_plan", camb={"nt": 0.1}),
    *each_of("fits", "fits.f", CHAINS, samples=1000, most_steps=500),
    *each_of("fits", "fits.f", "fit_trial", trial=10),
    *each_of("fits", "fits.f", "fit", cmb_only=False),
    *each_of(
        "fits", "fits.f.bands.0", MODEL, given={}, spectra=["BB"], maps=["a"], pairs=[["a", "b"]], lmin=5, lmax=25
    ),
    *each_of("fits", "fits.f.priors.r", MODEL, given={}, min=-1, max=1, mean=0.1, sigma=0.1, start=0.1),
    *each_of("fits", "fits.f.prior_correlations.0", MODEL, given=CORRELATION, between=["r", "A_lens"], coefficient=0.1),
    *each_of("fits", "fits.f.foregrounds.0", MODEL, given={"plugin": "mine:Spin"}, plugin=REWRITTEN, options={"a": 1}),
    *each_of("fits", "fits.f.templates.r", MODEL, given=table("tensors.txt"), **SPECTRUM_TABLE),
    *each_of("fits", "fits.f.templates.A_lens", MODEL, given=table("lensing.txt"), **SPECTRUM_TABLE),
    *each_of("fits", "fits", "report", g=FIT),  # a new fit leaves the first alone, and shares its templates
    *each_of("fits", "data.maps.a", f"exports {MODEL}", frequency_ghz=95),
    *each_of("fits", "data.maps.a.bandpass", f"exports {MODEL}", given=table("band.txt"), file=REWRITTEN),
    *each_of("fits", "sky.spectrum", "sky", file=REWRITTEN),
    *each_of("fits", "sky.spectrum", "sky fit_templates fit_plan", given={"camb": {"H0": 67}}, camb={"H0": 70}),
    *each_of("fit_of_camb", "fits.f", "fit_plan fit_camb", cosmology=["H0"], camb={"mnu": 0.1}, form="gaussian"),
    *each_of("fit_of_camb", "fits.f", "fit_plan fit_expansion", priors={"tau": {"mean": 0.06, "sigma": 0.01}}),
    *each_of("fit_of_camb", "fits.f", CHAINS, samples=1000),
    *each_of("fit_of_samples", "fits.f", MODEL, frequency_ghz=220),
]

CHANGES = [
    *RUN,
    *OWN_MATRIX,
    *SKY,
    *MAP_KEYS,
    *SAMPLE_FILES,
    *SCANS,
    *DETECTORS,
    *MOCK_DATA,
    *FOCAL_PLANE,
    *TIME_FILTERS,
    *MAPMAKER,
    *FILTERS_ON_MAPS,
    *WINDOWS,
    *BINNINGS,
    *MONTE_CARLO,
    *COVARIANCE,
    *FITS,
]
