"""The work of `against_qube.py`, done by qube-qml: qube_script.py FOLDER BASIS. It prints its CPU seconds."""

import json
import sys
import time
from importlib.metadata import version
from pathlib import Path

import numpy as np
from cosmocore import Bins
from qube import Fisher, Spectra


def run(given, basis):
    edges, pixels, nside = given["edges"], given["pixels"], int(given["nside"])
    lmax = given["cl"].shape[1] - 1
    mask = np.zeros((12 * nside**2, 2))
    mask[pixels] = 1
    maps = given["maps"][:, 1:]
    settings = {"nside": nside, "spins": [2], "labels": ["E", "B"], "physical_labels": ["Q", "U"], "feedback": 0}
    settings |= {"lmax": lmax, "lmax_signal": lmax, "nsims": len(maps), "smoothing_type": "file", "apply_pixwin": False}
    cl = {"EE": given["cl"][1], "BB": given["cl"][2], "EB": 0 * given["cl"][2]}
    noise = np.diag(given["variance"][1:].ravel())

    fisher = Fisher(settings, basis, mask=mask, noise_cov1=noise, cls_data=cl, fiducial_cls=cl, beam=given["beam"])
    fisher.set_binning(Bins(lmins=edges[:-1], lmaxs=edges[1:] - 1))
    fisher.run()
    spectra = Spectra(settings, fisher=fisher, maps1=maps.reshape(len(maps), -1).T.copy())
    spectra.run()
    bands = spectra.get_power_spectra().reshape(len(maps), 3, -1)
    return {"bands": bands[:, :2], "errors": spectra.get_error_bars().reshape(3, -1)[:2]}


def main(folder, basis):
    run(dict(np.load(Path(folder, "small.npz"))), basis)  # so that compiling is not timed
    given = dict(np.load(Path(folder, "study.npz")))
    start = time.process_time()
    found = run(given, basis)
    seconds = time.process_time() - start
    np.savez(Path(folder, "study_qube.npz"), **found)
    print(json.dumps({"version": version("qube-qml"), "seconds": seconds}))


if __name__ == "__main__":
    main(*sys.argv[1:])
