"""Have sotodlib scan a sky, save the observations, and bin them into its own maps.

    python sotodlib_observation.py FOLDER

Run it with an interpreter that has sotodlib. Each of FOLDER/{horizon,horizon_hwp,equatorial_hwp} gets plain/*.h5,
compressed/*.h5 and maps.npz. That holds sotodlib's hits, its T map and its TQU map (RING, equatorial, K, equal
detector weights), the sky that was scanned, and the first observation's pointing as so3g gives it.
FOLDER/uniform.h5 is a uniform sky that sotodlib has modulated, and uniform.npy the median of its demodulated map.
FOLDER/scalars has the same as the first three, for observations with scalar fields and their flags at the top.
"""

import sys
from pathlib import Path

import healpy as hp
import numpy as np
import so3g
from pixell import enmap
from sotodlib import coords, core, hwp
from sotodlib.coords import demod
from sotodlib.coords.healpix_utils import get_geometry

NSIDE, RATE_HZ, SAMPLES = 32, 20, 12000
EACH = [(0, "dets"), (1, "samps")]
GEOMETRY = get_geometry(NSIDE, ordering="NEST")


def manager(axis, **fields):
    made = core.AxisManager(axis)
    for name, values in fields.items():
        made.wrap(name, values, [(0, axis.name)])
    return made


def focal_plane(dets):
    """Two places with four angles each, so that Q and U can be told apart without a plate."""
    rng = np.random.default_rng(0)
    xi, eta = np.radians(np.repeat([[-9, 4], [3, 8]], 4, axis=1))
    gamma, efficiency = np.radians(45 * np.arange(8) + rng.uniform(0, 20, 8)), rng.uniform(0.8, 1, 8)
    return manager(dets, xi=xi, eta=eta, gamma=gamma, P=efficiency)


def observation(number, case, rng):
    dets, samps = core.LabelAxis("dets", [f"det{i}" for i in range(8)]), core.OffsetAxis("samps", SAMPLES, 70 * number)
    tod, seconds = core.AxisManager(dets, samps), np.arange(SAMPLES) / RATE_HZ
    tod.wrap("timestamps", 1.75e9 + 1e7 * number + seconds, [(0, "samps")])
    tod.wrap("obs_info", core.AxisManager().wrap("obs_id", f"obs_{number}"))
    tod.wrap("focal_plane", focal_plane(dets))
    sweep, ones = np.sin(seconds / 7), np.ones(SAMPLES)
    az, el, roll = np.radians([140 + 70 * number + 20 * sweep, (40 + 10 * number) * ones, (30 * number - 20) * ones])
    tod.wrap("boresight", manager(samps, az=az, el=el, roll=roll))
    if case == "scalars":
        tod.boresight.move("roll", None).wrap("roll", float(roll[0]))
        tod.focal_plane.move("P", None).wrap("P", 0.7).wrap("U", 0.5)
    if "equatorial" in case:
        tod.wrap("boresight_equ", manager(samps, ra=1 + sweep / 3, dec=-0.7 + seconds / 3000, psi=number + sweep))
    if "hwp" in case:
        tod.wrap("hwp_angle", (0.3 + 2 * np.pi * 1.03 * seconds) % (2 * np.pi), [(0, "samps")])
    tod.wrap("flags", core.FlagManager.for_tod(tod))
    tod.flags.wrap("glitch_flags", so3g.proj.RangesMatrix.from_mask(rng.random(tod.shape) < 0.05), EACH)
    tod.flags.wrap("turnarounds", so3g.proj.Ranges.from_mask(np.abs(sweep) > 0.98), [(0, "samps")])
    tod.flags.wrap("left_scan", so3g.proj.Ranges.from_mask(np.gradient(sweep) < 0), [(0, "samps")])
    return tod.restrict("dets", dets.vals[::-1][:-1]) if number else tod


def scan(tod, sky):
    """With a plate, as in sotodlib: the demodulated streams times the cosine and sine of four times its angle."""
    if "hwp_angle" not in tod:
        return coords.P.for_tod(tod, geom=GEOMETRY, comps="TQU", threads=False).from_map(sky)
    matrix = coords.P.for_tod(tod, geom=GEOMETRY, comps="TQU", threads=False, hwp=True)
    t, q, u = sky
    parts = [matrix.from_map(np.array(each)) for each in ([t, 0 * q, 0 * u], [0 * t, q, u], [0 * t, u, -q])]
    return parts[0] + parts[1] * np.cos(4 * tod.hwp_angle) + parts[2] * np.sin(4 * tod.hwp_angle)


def binned(tods, comps):
    total, weights = 0, 0
    for tod in tods:
        cuts = tod.flags.glitch_flags + so3g.proj.RangesMatrix([tod.flags.turnarounds] * tod.dets.count)
        matrix = coords.P.for_tod(tod, geom=GEOMETRY, comps=comps, cuts=cuts, threads=False)
        total, weights = total + matrix.to_map(tod), weights + matrix.to_weights(tod)
    return matrix.remove_weights(signal_map=total, weights_map=weights, eigentol=1e-8), weights[0, 0]


def observe(folder, case):
    rng = np.random.default_rng(1)
    sky = 1e-4 * rng.standard_normal((3, 12 * NSIDE**2))
    tods = [observation(number, case, rng) for number in range(3)]
    for name in ("plain", "compressed"):
        (folder / name).mkdir(parents=True)
    for tod in tods:
        noise = 0 if "hwp" in case else 1e-5 * rng.standard_normal(tod.shape)
        tod.wrap("signal", (scan(tod, sky) + noise).astype(np.float32), EACH)
        name = f"{tod.obs_info.obs_id}.h5"
        saved = tod.copy()
        if case == "scalars":
            cuts = tod.flags.glitch_flags + so3g.proj.RangesMatrix([tod.flags.turnarounds] * tod.dets.count)
            saved.move("flags", None).wrap("glitch_flags", cuts, EACH)
        saved.save(str(folder / "plain" / name))
        flac = {"signal": {"type": "flacarray", "args": {"quanta": 1e-11}}}
        tod.save(str(folder / "compressed" / name), group="tod", compression="gzip", encodings=flac)
    (intensity, hits), (maps, _) = binned(tods, "T"), binned(tods, "TQU")
    matrix = coords.P.for_tod(tods[0], geom=GEOMETRY)
    ring = hp.ring2nest(NSIDE, np.arange(12 * NSIDE**2))
    found = {"hits": hits, "T": intensity[0], "TQU": maps, "sky": sky}
    pointing = np.array(matrix.sight.coords(matrix.fp))
    np.savez(folder / "maps.npz", pointing=pointing, **{key: values[..., ring] for key, values in found.items()})


def demodulate(folder):
    """sotodlib's routines for a plate take only rectangular pixels, so the sky is the same in all."""
    tod = observation(0, "horizon_hwp", np.random.default_rng(1))
    tod.focal_plane.P[:] = 1
    geometry = coords.get_footprint(tod, coords.get_wcs_kernel("car", 0, 0, np.radians(1)))
    sky = enmap.ones((3, *geometry[0]), geometry[1]) * np.reshape([3e-5, 1e-5, -2e-5], (3, 1, 1))
    demod.from_map(tod, sky, modulated=True, wrap=True)
    tod.save(str(folder / "uniform.h5"))
    hwp.demod_tod(tod)
    matrix = coords.P.for_tod(tod, geom=geometry, comps="QU", cuts=tod.flags.glitch_flags, hwp=True, threads=False)
    made = demod.make_map(tod, P=matrix)
    np.save(folder / "uniform.npy", np.median(np.asarray(made["map"])[:, made["weight"][0, 0] > 0], axis=1))


if __name__ == "__main__":
    for case in ("horizon", "horizon_hwp", "equatorial_hwp", "scalars"):
        observe(Path(sys.argv[1], case), case)
    demodulate(Path(sys.argv[1]))
