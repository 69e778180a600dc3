"""Some tiny studies, and the edits that a user might make to their configs and files.

An edit returns the kinds of realisation whose inputs it may change. These are from "What reruns" in docs/workflow.md.
"""

import copy

import h5py
import numpy as np

from cmbmaster.formats.maps import write_map
from support import spectrum_file

NSIDE = 4
NONE = set()
FIDUCIAL = {"signal_noise"}
NOISY = {"noise", "signal_noise"}
SKIES = {"signal", "ranges", "tilted", "signal_noise"}
ALL = NOISY | SKIES
DISC = {"disc": {"lon_deg": 20, "lat_deg": 30, "radius_deg": 130}, "min_hits": 1}


def toggle(section, key, value):
    """Add a key, or remove it if it is there."""
    if section.pop(key, None) is None:
        section[key] = copy.deepcopy(value)


def swap(section, key, *values):
    """Give a key the next of some values."""
    section[key] = values[(values.index(section[key]) + 1) % len(values)]


class Study:
    """A `config`, and a version for each of its `files`, from which their contents follow."""

    def __init__(self, **sections):
        self.config = {
            "name": "run",
            "seed": 1,
            "sky": {"nside": NSIDE, "spectrum": {"file": "theory.txt", "quantity": "Dl", "units": "uK2"}},
            "windows": {"w": {}},
            "binnings": {"b": {"edges": [2, 5, 9]}},
            "monte_carlo": {"signal": 4, "noise": 4, "signal_noise": 6, "ranges": 0, "tilted": 0, "per_job": 8},
            **sections,
        }
        self.files = {"theory.txt": 0}

    def write(self, folder, earlier=None):
        """Write the files that differ from those of an `earlier` state of the study, and remove those that it lost."""
        before = earlier.files if earlier else {}
        for name in before.keys() - self.files.keys():
            (folder / name).unlink()
        for name, version in self.files.items():
            if name == "theory.txt":
                spectrum_file(folder / name, lmax=40, tilt=0.3 * version, bb=1.0)  # always: a new time reruns nothing
            elif before.get(name) != version:
                self.write_file(folder / name, version)

    @property
    def edits(self):
        return [name for name in dir(self) if name.startswith("edit_")]

    @property
    def measured_at_once(self):
        """The kinds that any change of the windows or of the filters on maps reruns."""
        return NONE if self.config["monte_carlo"].get("store_maps", True) else ALL

    def edit_store_maps(self):
        toggle(self.config["monte_carlo"], "store_maps", False)
        return ALL

    def edit_ranges(self):
        swap(self.config["monte_carlo"], "ranges", 0, 2)
        return NONE

    def edit_binning(self):
        toggle(self.config["binnings"], "c", {"edges": [3, 8]})
        return NONE

    def edit_edges(self):
        swap(self.config["binnings"]["b"], "edges", [2, 5, 9], [2, 6, 9])
        return NONE

    def edit_window(self):
        toggle(self.config["windows"], "v", DISC)
        return self.measured_at_once

    def edit_first_window(self):
        swap(self.config["windows"], "w", {}, DISC)
        return FIDUCIAL | self.measured_at_once

    def edit_seed(self):
        swap(self.config, "seed", 1, 2)
        return ALL

    def edit_count(self):
        swap(self.config["monte_carlo"], "signal_noise", 6, 11)
        return NONE

    def edit_noise_count(self):
        swap(self.config["monte_carlo"], "noise", 4, 6)
        return FIDUCIAL

    def edit_per_job(self):
        swap(self.config["monte_carlo"], "per_job", 8, 5)
        return NONE

    def edit_covariance(self):
        toggle(self.config, "covariance", {"kind": "analytic"})
        return NONE

    def edit_theory(self):
        swap(self.files, "theory.txt", 0, 1)
        return SKIES


class Maps(Study):
    """Polarised maps of part of the sky."""

    def __init__(self):
        self.maps = {name: {"file": f"{name}.fits", "noise": {"rms_uk": 3}} for name in "ab"}
        super().__init__(data={"maps": self.maps}, filters=[{"kind": "dipole"}])
        self.config["sky"]["fields"] = "TQU"
        self.files |= {"a.fits": (0, 8), "b.fits": (1, 8)}

    def write_file(self, path, version):
        seed, first_pixel = version
        pixels = np.arange(first_pixel, 12 * NSIDE**2)
        values = np.random.default_rng(seed).normal(0, [[30], [5], [5]], (3, len(pixels)))
        path.unlink(missing_ok=True)
        write_map(path, values, pixels, NSIDE, frame="galactic")

    @property
    def pixels_differ(self):
        return "b" in self.maps and self.files["b.fits"][1] != 8

    def edit_map(self):
        toggle(self.maps, "b", {"file": "b.fits", "noise": {"rms_uk": 3}})
        if "b" in self.maps and "frequency_ghz" in self.maps["a"]:
            self.maps["b"]["frequency_ghz"] = 150
        return ALL

    def edit_values(self):
        swap(self.files, self.maps["a"]["file"], (0, 8), (2, 8))
        return FIDUCIAL

    def edit_pixels(self):
        swap(self.files, "b.fits", (1, 8), (1, 14))
        return ALL if "b" in self.maps else NONE

    def edit_path(self):
        old = self.maps["a"]["file"]
        swap(self.maps["a"], "file", "a.fits", "a<v2> {x}.fits")
        self.files[self.maps["a"]["file"]] = self.files.pop(old)
        return NONE

    def edit_noise(self):
        swap(self.maps["a"]["noise"], "rms_uk", 3, 4)
        return NOISY

    def edit_frequency(self):
        for given in self.maps.values():
            toggle(given, "frequency_ghz", 150)
        return FIDUCIAL

    def edit_own_window(self):
        toggle(self.config["windows"], "own", {"polarisation": DISC})
        return ALL if self.pixels_differ else self.measured_at_once

    def edit_filter(self):
        swap(self.config, "filters", [{"kind": "dipole"}], [])
        return FIDUCIAL | self.measured_at_once


class Fitted(Maps):
    """The same maps with a fit."""

    def __init__(self):
        super().__init__()
        self.fit = {"bands": [{"spectra": ["TT"], "maps": ["a"]}], "form": "gaussian", "samples": 100, "most_steps": 20}
        self.config["fits"] = {"f": self.fit}

    def edit_fits(self):
        toggle(self.config, "fits", {"f": self.fit})
        return NONE

    def edit_fit_name(self):
        self.config["fits"] = {"g" if "f" in self.config["fits"] else "f": self.fit}
        return NONE

    def edit_prior(self):
        toggle(self.fit, "priors", {"amplitude": {"mean": 1, "sigma": 0.1}})
        return NONE

    def edit_fit_outputs(self):
        toggle(self.fit, "cmb_only", False)
        toggle(self.fit, "trial", 0)
        return NONE


PLUGIN = """
import numpy as np
from edited_helper import SHARE

def damp(signal, sample_rate_hz, table):
    return np.loadtxt(table) * (signal - SHARE * np.roll(signal, 1))
"""


class Samples(Study):
    """Time-ordered data in two tables and behind an HDF5 link, which pass through a plugin."""

    def __init__(self):
        self.listed = ["day1.npz", "day2.npz", "night.h5"]
        super().__init__(
            data={"tod": {"file": self.listed, "sample_rate_hz": 2, "frame": "galactic", "units": "uK"}},
            detectors={"d": {"noise": {"net_uk_sqrt_s": 20}}},
            filters=[{"kind": "plugin", "plugin": "edited_plugin:damp", "options": {"table": "gain.txt"}}],
        )
        self.config["monte_carlo"]["siblings"] = False
        self.files |= {"day1.npz": 1, "day2.npz": 2, "night.h5": 0, "raw.h5": 3}
        self.files |= {"edited_plugin.py": PLUGIN, "edited_helper.py": "SHARE = 0.1", "gain.txt": "1"}

    def write_file(self, path, version):
        if isinstance(version, str):
            path.write_text(version)
            return
        rng, count = np.random.default_rng(version), 3000
        lon, lat = rng.uniform(0, 360, count), np.degrees(np.arcsin(rng.uniform(-1, 1, count)))
        signal = 40 * np.sin(np.radians(3 * lon)) + rng.normal(0, 30, count)
        if path.suffix == ".npz":
            np.savez(path, lon=lon, lat=lat, signal=signal)
            return
        with h5py.File(path, "w") as file:
            if path.name == "night.h5":
                file["night1"] = h5py.ExternalLink("raw.h5", "scan")
            else:
                file.update({"scan/d/lon_deg": lon, "scan/d/lat_deg": lat, "scan/d/signal": signal})

    def edit_name(self):
        old = self.listed[1]
        swap(self.listed, 1, "day2.npz", "night0.npz")
        self.files[self.listed[1]] = self.files.pop(old)
        return ALL

    def edit_table(self):
        swap(self.files, "day1.npz", 1, 5)
        return ALL

    def edit_linked_file(self):
        swap(self.files, "raw.h5", 3, 4)
        return ALL

    def edit_helper(self):
        swap(self.files, "edited_helper.py", "SHARE = 0.1", "SHARE = 0.25")
        return ALL

    def edit_plugins_table(self):
        swap(self.files, "gain.txt", "1", "0.8")
        return ALL

    def edit_splits(self):
        toggle(self.config, "splits", {"day": {"segments": "day*"}, "night": {"segments": "night*"}})
        return ALL

    def edit_shares(self):
        toggle(self.config, "shares", {"segments": 2})
        return NONE

    def edit_noise(self):
        swap(self.config["detectors"]["d"]["noise"], "net_uk_sqrt_s", 20, 25)
        return NOISY

    def edit_siblings(self):
        swap(self.config["monte_carlo"], "siblings", False, True)
        return NOISY

    def edit_beam(self):
        toggle(self.config["detectors"]["d"], "beam", {"fwhm_arcmin": 400})
        return SKIES


class Binned(Samples):
    """The same data with a built-in filter, whose skies go through the matrix."""

    def __init__(self):
        super().__init__()
        self.config["filters"] = [{"kind": "polynomial", "order": 1, "per": "segment"}]
        self.config["observation_matrix"] = {"use": True}
        self.files = {name: version for name, version in self.files.items() if not isinstance(version, str)}

    @property
    def edits(self):
        return [name for name in super().edits if name not in ("edit_helper", "edit_plugins_table")]

    def edit_filter(self):
        swap(self.config["filters"][0], "order", 1, 3)
        return ALL

    def edit_way(self):
        swap(self.config["observation_matrix"], "use", True, False)
        return NONE

    def edit_export(self):
        toggle(self.config["observation_matrix"], "export", True)
        return NONE
