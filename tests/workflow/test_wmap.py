"""Real maps through the workflow, against NaMaster."""

import healpy
import numpy as np
import pytest

from support import read_csv, result_of, snakemake, spectrum_file

W = "wmap_band_iqumap_r9_7yr_W_v4_udgraded32.fits"
MASK = "wmap_temperature_analysis_mask_r9_7yr_v4_udgraded32.fits"


def wmap_config(reference, folder, fields, **changes):
    sky = {"nside": 32, "lmax": 47, "frame": "galactic", "fields": fields, "pixel_window": False}
    return {
        "name": "wmap",
        "sky": {**sky, "spectrum": spectrum_file(folder / "theory.txt")},
        "data": {"maps": {"W": {"file": str(reference / "wmap7" / W), "units": "mK", **changes}}},
        "windows": {"w": {"file": str(reference / "wmap7" / MASK)}},
        "binnings": {"b": {"edges": [2, 8, 16, 24, 32, 40, 48]}},
        "monte_carlo": {"signal_noise": 48},
    }


@pytest.mark.slow
@pytest.mark.parametrize("fields", ["T", "TQU"])
def test_the_w_map_gives_namasters_bandpowers(fields, reference, tmp_path):
    output = snakemake(wmap_config(reference, tmp_path, fields), tmp_path).stdout
    table = tmp_path / "results/wmap/bandpowers/w/b/bandpowers.csv"
    assert str(table) in output.splitlines()[-1]
    assert table.read_text().startswith(
        "map_a,map_b,spectrum,ell_min,ell_max,ell_eff,Dl,error,error_analytic,noise,theory\n"
    )
    expected = read_csv(reference / "wmap7/expected_bandpowers_W.csv")[: 6 if fields == "T" else None]
    rows, labels = read_csv(table), ("map_a", "map_b", "spectrum", "ell_min", "ell_max")
    assert [[row[key] for key in labels] for row in rows] == [[row[key] for key in labels] for row in expected]
    ours, theirs = (np.array([float(row["Dl"]) for row in each]).reshape(-1, 6) for each in (rows, expected))
    assert np.all(np.abs(ours - theirs) < 1e-4 * np.abs(theirs).max(axis=1, keepdims=True))
    np.testing.assert_allclose(ours[0], theirs[0], rtol=1e-4)
    assert [path.name for path in sorted((tmp_path / "results/wmap/realisations").iterdir())] == [
        "signal_noise",
        "spectra",
    ]


def test_the_same_map_saved_otherwise_gives_the_same_result(reference, tmp_path):
    """IAU, NESTED, in K, gzipped, with NaN under the mask and a space in its name."""
    clean = result_of(wmap_config(reference, tmp_path, "TQU"), tmp_path)
    tqu = healpy.read_map(reference / "wmap7" / W, field=(0, 1, 2), dtype=float) * [[1e-3], [1e-3], [-1e-3]]
    tqu[:, healpy.read_map(reference / "wmap7" / MASK) == 0] = np.nan
    path = tmp_path / "my map.fits.gz"
    header = [("POLCCONV", "IAU")]
    healpy.write_map(path, healpy.reorder(tqu, r2n=True), nest=True, column_units="K_CMB", extra_header=header)
    other = result_of(wmap_config(reference, tmp_path, "TQU", file=str(path), units=None), tmp_path)
    np.testing.assert_allclose(other.Dl, clean.Dl, rtol=1e-8)
