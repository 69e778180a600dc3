"""Draw the patch, and its bandpowers beside Planck's spectrum. Run it in the folder that has the files and results/."""

from pathlib import Path

import healpy
import matplotlib.pyplot as plt
import numpy as np

import cmbmaster

run = cmbmaster.load("results/patch")
ell, published = np.loadtxt("COM_PowerSpect_CMB-TT-full_R3.01.txt", usecols=(0, 1), unpack=True)
planck = {"TT": np.concatenate([[0, 0], 2 * np.pi * published / (ell * (ell + 1))])}  # C_ell from ell 0

figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(8, 6), height_ratios=(2, 1), layout="constrained")
for shift, window, label in ((-5, "north", "b > 7°"), (5, "cleaned", "b > 7°, less 14 bright spots")):
    bands = run.bandpowers(window)
    cmb = bands.predict(planck)  # through the bandpower windows
    top.errorbar(bands.ell_eff + shift, bands.Dl, bands.error, fmt="o", markersize=4, label=label)
    bottom.errorbar(bands.ell_eff + shift, bands.Dl - cmb, bands.error, fmt="o", markersize=4)

    # Planck's spectrum times an amplitude, plus a power law as of dust and the white spectrum of sources.
    terms = np.column_stack([cmb, (bands.ell_eff / 500) ** -0.6, (bands.ell_eff / 500) ** 2])
    weighted = np.linalg.solve(bands.covariance, terms)
    errors = np.linalg.inv(terms.T @ weighted)
    fit = errors @ weighted.T @ bands.Dl
    left = bands.Dl - terms @ fit
    print(
        f"{window}: CMB {fit[0]:.2f} ± {errors[0, 0] ** 0.5:.2f} of Planck's, and {fit[1:].sum():.0f} µK² more at "
        f"ℓ = 500; χ² {left @ np.linalg.solve(bands.covariance, left):.0f} for {len(bands) - 3}"
    )
top.plot(bands.ell_eff, cmb, "k", linewidth=1, label="Planck 2018's CMB spectrum, in these bins")
top.set(ylabel="$D_\\ell$ [µK²]", ylim=0, title="Planck 143 GHz, 338 deg² north of the Galactic centre")
top.legend()
bottom.axhline(0, color="k", linewidth=1)
bottom.set(xlabel="Multipole ℓ", ylabel="Excess [µK²]")
figure.savefig("planck_spectrum.png", dpi=90)

patch = healpy.read_map("planck143_r1_patch_n2048.fits.gz", dtype=np.float32)
lon, lat = np.meshgrid(np.linspace(20, -40, 1500), np.linspace(3, 20, 425))
image = 1e6 * healpy.ma(patch[healpy.ang2pix(2048, lon, lat, lonlat=True)].astype(float))
figure, axes = plt.subplots(figsize=(11, 3.4), layout="constrained")
shown = axes.imshow(image, origin="lower", extent=(20, -40, 3, 20), cmap="RdBu_r", vmin=-300, vmax=900)
spots = np.loadtxt(Path(__file__).with_name("bright.csv"), delimiter=",", skiprows=2, encoding="utf-8")
axes.plot(
    (spots[:, 0] + 180) % 360 - 180, spots[:, 1], "ko", markerfacecolor="none", markersize=13, markeredgewidth=0.7
)
axes.axhline(7, color="k", linewidth=0.7)
axes.set(xlabel="Galactic longitude [°]", ylabel="Latitude [°]")
figure.colorbar(shown, label="µK", shrink=0.8, pad=0.01)
figure.savefig("planck_map.png", dpi=90)
