"""Errors of beams and calibration in a run's covariance, against the closed form for the whole sky."""

from itertools import product

import numpy as np
import pytest
import sacc
import yaml

from cmbmaster import InputError
from cmbmaster.cli import main
from map_files import map_run, table, write
from support import jobs_in, merged, read_csv, result_of, run_here, spectrum_file, toy_spectra
from test_docs import blocks

ERRORS = yaml.safe_load(blocks("beam-errors.md", "yaml")[0])["covariance"]


def study(folder, nside):
    rng = np.random.default_rng(0)
    values = (dict(zip("TQU", rng.normal(0, 30, (3, 12 * nside**2)), strict=True)) for _ in range(2))
    names = "f090", "f150"
    maps = {n: {"file": write(folder / f"{n}.fits", table(v, "uK"))} for n, v in zip(names, values, strict=True)}
    config = map_run(folder, maps, nside, "TQU", covariance=ERRORS | {"kind": "analytic"})
    config["sky"]["spectrum"] = spectrum_file(folder / "cl.txt", bb=1)
    return config | {"monte_carlo": {"fiducial": "theory"}}


@pytest.mark.slow
def test_acts_modes_and_bins_give_the_closed_form(tmp_path, reference):
    lmax, beam = 180, reference / "act/coadd_pa5_f090_night_beam_tform_jitter_cmb.txt.gz"
    (tmp_path / "f090_beam.txt").symlink_to(beam)
    config = merged(study(tmp_path, 128), {"sky": {"lmax": lmax}})  # coarser pixels alias E into B
    config["binnings"] = {"b": {"file": str(reference / "act/BIN_ACTPOL_50_4_SC_large_bin_at_low_ell")}}
    result = result_of(config, tmp_path)
    assert set(zip(result.ell_min, result.ell_max, strict=True)) == {(2, 125), (126, 175)}

    columns, dl, ell = np.loadtxt(beam)[: lmax + 1], toy_spectra(lmax, bb=1), np.arange(lmax + 1)
    modes = columns[:, 2:] / columns[:, 1:2]
    shared = [  # each error's covariance (ell, ell) of a map's amplitude, and the maps and fields that it scales
        (modes @ modes.T, ["f090"], "TEB"),
        (np.full((lmax + 1,) * 2, 0.003**2), ["f090", "f150"], "TEB"),
        (np.full((lmax + 1,) * 2, 0.01**2), ["f150"], "TEB"),
        (np.full((lmax + 1,) * 2, 0.02**2), ["f150"], "EB"),
    ]
    bands = list(zip(result.map_a, result.map_b, result.spectrum, result.ell_min, result.ell_max, strict=True))
    means = [dl.get(s, dl.get(s[::-1], 0)) * ((lo <= ell) & (ell <= hi)) / (hi - lo + 1) for *_, s, lo, hi in bands]
    expected = np.zeros((len(bands),) * 2)
    for (sigma, maps, fields), (i, j) in product(shared, np.ndindex(expected.shape)):
        one, other = (sum(bands[k][x] in maps and bands[k][2][x] in fields for x in (0, 1)) for k in (i, j))
        expected[i, j] += one * other * means[i] @ sigma @ means[j]
        variances = [np.diag(sigma)[bands[k][3] : bands[k][4] + 1].mean() for k in (i, j)]
        growth = one * other * np.sqrt(np.prod(variances)) + (one == 2) * variances[0] + (other == 2) * variances[1]
        expected[i, j] += growth * result.modelled_covariance[i, j]
    scale = np.sqrt(np.diag(expected)) + 1e-4
    np.testing.assert_allclose((result.added_covariance - expected) / np.outer(scale, scale), 0, atol=1e-3)

    folder, whole = tmp_path / "results/maps/bandpowers/w/b", result.modelled_covariance + result.added_covariance
    errors = [float(row["error"]) for row in read_csv(folder / "bandpowers.csv")]
    np.testing.assert_allclose(errors, np.sqrt(np.diag(whole)), rtol=1e-5)
    np.testing.assert_allclose(sacc.Sacc.load_fits(str(folder / "bandpowers.sacc.fits")).covariance.dense, whole)


def test_a_change_of_the_modes_repeats_only_the_covariance(tmp_path):
    config, found = study(tmp_path, 4), []
    for size in (0.01, 0.02):
        np.savetxt(tmp_path / "f090_beam.txt", [(ell, 1, size) for ell in range(20)])
        found.append({job.stage: job.fingerprint for job in jobs_in(config, tmp_path)})
    changed = {stage for stage in found[0] if found[0][stage] != found[1][stage]}
    assert changed == {"instrument", "validate", "covariance", "report"}


@pytest.mark.slow
def test_check_gives_the_size_of_each_error(tmp_path, capsys):
    np.savetxt(tmp_path / "f090_beam.txt", [(ell, 2, 0.006 * ell, 0.008 * ell) for ell in range(20)])
    (tmp_path / "config.yaml").write_text(yaml.safe_dump(study(tmp_path, 4)))
    assert main(["check", str(tmp_path / "config.yaml"), "-d", str(tmp_path)]) == 0
    said = capsys.readouterr().out
    assert all(each in said for each in ("1% to 4% of f090, in 2 modes", "2% of Q and U of f150, in 1 mode"))


def test_bad_modes_stop_the_run_before_any_realisation(tmp_path):
    np.savetxt(tmp_path / "f090_beam.txt", [(ell, 1, 0.01) for ell in range(5)])
    with pytest.raises(InputError, match=r"covariance.instrument.0.beam_modes: .*runs from ell 0 to 4"):
        run_here(merged(study(tmp_path, 4), {"covariance": {"kind": "hybrid"}}), tmp_path)
    assert not (tmp_path / "results/maps/realisations").exists()
