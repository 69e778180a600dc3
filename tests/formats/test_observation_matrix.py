"""Observation matrices are read and written as TOAST has them, and one that does not suit its map is refused."""

import os
import pickle
import shutil
import subprocess
import tracemalloc
from pathlib import Path

import healpy
import numpy as np
import pytest
from scipy import sparse

from cmbmaster import Field, InputError
from cmbmaster.formats import observation_matrix
from cmbmaster.formats.observation_matrix import WholeSkyMatrix, write_toast
from cmbmaster.formats.observation_matrix_files import slices_of
from cmbmaster.mapmaking.matrix.operator import ObservationMatrix
from cmbmaster.sphere.car import Car
from cmbmaster.sphere.healpix import Healpix
from split_maps import cmb, field
from user_matrices import applied, as_nested, in_slices, mixing, patch, ring_filter, saved

pytestmark = pytest.mark.filterwarnings("ignore::cmbmaster.InputWarning")

NSIDE, NPIX = 8, 768
PIXELS = patch(NSIDE, 50)
MASK = np.isin(np.arange(NPIX), PIXELS) * 1.0
MATRIX = mixing(NSIDE, PIXELS)
SKY = np.random.default_rng(0).normal(0, 50, (3, NPIX))
MAP = applied(MATRIX, SKY)


def operator(given, sky_map=MAP, mask=MASK, **options):
    return Field(sky_map, mask, observation_matrix=given, **options)._parts.matrix


def assert_gives(matrix, expected=MAP, sky=SKY):
    found = matrix(sky[:, matrix.sky_pixels])
    for row, wanted in zip(found, expected[:, matrix.pixels], strict=True):
        np.testing.assert_allclose(row, wanted, rtol=0, atol=1e-6 * np.abs(sky).max())


@pytest.mark.parametrize("name", ["fb_obs_matrix.npz", "fb_obs_matrix.*.npy"])
def test_toasts_matrix_gives_toasts_map(reference, name):
    folder = reference / "toast_obsmat"
    sky, filtered = (1e6 * healpy.read_map(folder / f"{each}.fits", None) for each in ("sky", "fb_filtered_map"))
    given = {"file": folder / name, "ordering": "nested"}
    mask = 1.0 * (filtered[0] != 0)
    matrix = operator(given, filtered, mask)
    assert len(matrix.pixels) == 36
    assert_gives(matrix, filtered, sky)
    with pytest.raises(InputError, match="Set ordering to nested"):
        operator(given | {"ordering": "ring"}, filtered, mask)


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "slices", "npz slices", "memory", "big-endian"])
def test_every_layout_is_read_in_pieces(tmp_path, monkeypatch, layout):
    monkeypatch.setattr(observation_matrix, "CHUNK", 500)
    nested = as_nested(MATRIX, NSIDE)
    given = {"file": f"{tmp_path}/R.*"}
    if layout == "memory":
        given = {"matrix": sparse.coo_matrix(nested)}
    elif layout == "slices":
        assert len(in_slices(tmp_path / "R", nested, 64)) < 64
    elif layout == "npz slices":
        for start in range(0, 3 * NPIX, 1000):  # the last one's name reaches past the end
            sparse.save_npz(tmp_path / f"R.{start}.{start + 1000}.{3 * NPIX}.npz", nested[start : start + 1000])
    elif layout == "big-endian":
        arrays = {"data": nested.data.astype(">f4"), "indices": nested.indices.astype(">i8"), "indptr": nested.indptr}
        np.savez(tmp_path / "R.npz", format="csr", shape=nested.shape, **arrays)
    else:
        saved(tmp_path / "R.npz", nested.asformat(layout))
    matrix = operator(given | {"ordering": "nested"})
    assert len(matrix.sky_pixels) > 2 * len(PIXELS)
    assert_gives(matrix)


def test_the_users_matrix_is_left_as_it_is():
    given = MATRIX.astype(np.float32)
    operator({"matrix": given, "ordering": "ring"})
    assert (given != MATRIX.astype(np.float32)).nnz == 0


def test_only_the_rows_that_are_wanted_are_held(tmp_path, monkeypatch):
    monkeypatch.setattr(observation_matrix, "CHUNK", 10_000)
    size = 3 * 12 * 256**2
    sparse.save_npz(tmp_path / "R.npz", sparse.csr_array(np.ones((1000, 1000))), compressed=False)
    whole = sparse.load_npz(tmp_path / "R.npz")
    whole.resize(size, size)
    sparse.save_npz(tmp_path / "R.npz", whole, compressed=False)
    tracemalloc.start()
    rows = WholeSkyMatrix(slices_of([tmp_path / "R.npz"])).rows(np.array([7, size - 1, 3]))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert rows.sum(axis=1).tolist() == [1000, 0, 1000]
    assert peak < min(whole.indptr.nbytes, whole.data.nbytes) / 5


def ours(matrix, nside, pixels):
    npix = 12 * nside**2
    rows = np.concatenate([pixels + npix * component for component in range(3)])
    return ObservationMatrix.from_sparse(matrix[rows], pixels, np.arange(npix), 3)


@pytest.mark.parametrize(("nside", "ordering"), [(8, "nested"), (6, "ring")])
def test_what_is_written_is_read_again(tmp_path, monkeypatch, nside, ordering):
    monkeypatch.setattr(observation_matrix, "CHUNK", 500)
    pixels, path = patch(nside), tmp_path / "R.npz"
    matrix = mixing(nside, pixels)
    assert write_toast(path, ours(matrix, nside, pixels), Healpix(nside)) == ordering
    expected = as_nested(matrix, nside) if ordering == "nested" else matrix
    assert abs(sparse.load_npz(path) - expected).max() < 1e-7

    sky = SKY[:, : 12 * nside**2]
    observed = applied(matrix, sky), 1.0 * np.isin(np.arange(12 * nside**2), pixels)
    assert_gives(operator({"file": path, "ordering": ordering}, *observed), observed[0], sky)
    with pytest.raises(InputError, match="records its convention as COSMO, not IAU"):
        operator({"file": path, "ordering": ordering, "convention": "IAU"}, *observed)


def test_a_car_matrix_is_numbered_like_the_image_of_its_map(tmp_path):
    from astropy.io import fits

    from cmbmaster.formats.maps.image_sky import write_image

    car = Car(36, 10.0, 25.0, 5.0, 4, 5)
    pixels, sky_pixels = np.array([1, 7, 8]), np.array([0, 1, 7, 12])
    matrix = ObservationMatrix.from_sparse(sparse.csr_array(SKY[:, :4]), pixels, sky_pixels, 1)
    assert write_toast(tmp_path / "R.npz", matrix, car) == "image"
    sky = SKY[:1, -4:]
    write_image(tmp_path / "sky.fits", sky, sky_pixels, car, frame=None)
    write_image(tmp_path / "map.fits", matrix(sky), pixels, car, frame=None)
    found = applied(sparse.load_npz(tmp_path / "R.npz"), fits.getdata(tmp_path / "sky.fits").astype(float))
    np.testing.assert_allclose(found, fits.getdata(tmp_path / "map.fits"), rtol=1e-4)


@pytest.mark.slow
def test_toast_reads_and_applies_what_is_written(tmp_path, toast_python):
    write_toast(tmp_path / "R.npz", ours(MATRIX, NSIDE, PIXELS), Healpix(NSIDE))
    np.save(tmp_path / "sky.npy", healpy.reorder(SKY, r2n=True))
    code = "import numpy, toast.ops; numpy.save('map.npy', toast.ops.ObsMat('R.npz').apply(numpy.load('sky.npy')))"
    subprocess.run([toast_python, "-c", code], cwd=tmp_path, check=True, capture_output=True)
    np.testing.assert_allclose(healpy.reorder(np.load(tmp_path / "map.npy"), n2r=True), MAP, rtol=0, atol=1e-4)


def with_value(value):
    matrix = MATRIX.copy()
    matrix.data[100] = value
    return matrix


def without_rows(rows):
    return sparse.csr_array(sparse.diags_array(1.0 - np.isin(np.arange(3 * NPIX), rows)) @ MATRIX)


def turned(pixels, nside=NSIDE):
    """The galactic pixels at some equatorial ones, and all round those."""
    vectors = np.transpose(healpy.Rotator(coord="CG")(healpy.pix2vec(nside, pixels)))
    return np.unique(np.concatenate([healpy.query_disc(nside, vector, 1 / nside) for vector in vectors]))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mixing(4, patch(4)), "T, Q and U at nside 4, and the map is at nside 8"),
        (lambda: mixing(NSIDE, PIXELS, 1), "is for T, and the map is read as T, Q and U"),
        (lambda: mixing(NSIDE, PIXELS, 2), "is for two components"),
        (lambda: MATRIX[:100, :100], "100 rows, which is no whole HEALPix sky"),
        (lambda: MATRIX[:100], "Give a square matrix"),
        (lambda: without_rows(PIXELS[:3] + NPIX), "no row for 3 pixels of the mask, in Q. Set the mask to zero"),
        (lambda: as_nested(MATRIX, NSIDE), "Set ordering to nested"),
        (lambda: mixing(NSIDE, turned(PIXELS)), "if the map is equatorial and the matrix galactic"),
        (lambda: 40 * MATRIX, "about 32 on its diagonal.*noise-weighted"),
        (lambda: 1e-6 * MATRIX, "noise-weighted"),
        (lambda: with_value(np.nan), "has nan in row"),
        (lambda: with_value(1e300), r"has 1e\+300 in row"),
        (lambda: 1j * MATRIX, "is complex"),
    ],
)
def test_a_matrix_that_does_not_suit_the_map_is_refused(tmp_path, make, message):
    with pytest.raises(InputError, match=f"^observation_matrix: .*R.npz.*{message}"):
        operator(saved(tmp_path / "R.npz", make()))


def test_a_matrix_too_large_for_memory_is_refused(monkeypatch):
    monkeypatch.setattr(os, "sysconf", lambda name: 100)
    with pytest.raises(InputError, match=f"has {MATRIX.nnz:,} entries to hold.*Use a larger machine"):
        operator({"matrix": MATRIX, "ordering": "ring"})


def altered(path, **arrays):
    np.savez(path, **(dict(np.load(path)) | arrays))


def flip_a_byte(path):
    altered(path)
    content = bytearray(path.read_bytes())
    content[content.index(MATRIX.data[50:52].tobytes())] ^= 1
    path.write_bytes(content)


def as_one_array(path):
    with path.open("wb") as file:
        np.save(file, SKY)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-500]), "damaged or cut short"),
        (flip_a_byte, "damaged or cut short"),
        (lambda path: path.write_bytes(b""), "is empty"),
        (lambda path: path.write_text("1 0\n0 1\n"), "no sparse matrix in an .npz"),
        (as_one_array, "is one array"),
        (lambda path: np.savez(path, sky=SKY), "no sparse matrix: it holds sky"),
        (lambda path: path.write_bytes(pickle.dumps(MATRIX)), "is a pickle"),
        (lambda path: np.savez(path, R=MATRIX), "holds a pickle"),
        (lambda path: altered(path, data=MATRIX.data.astype(object)), "holds a pickle"),
        (lambda path: altered(path, data=MATRIX.data.astype(str)), "no numbers"),
        (lambda path: altered(path, data=MATRIX.data[1:]), "it should have"),
        (lambda path: altered(path, indices=MATRIX.indices + NPIX), "not all columns"),
        (lambda path: altered(path, indices=MATRIX.indices + NPIX, format="csc"), "damaged"),
        (lambda path: altered(path, indptr=MATRIX.indptr[::-1]), "does not rise from 0"),
        (lambda path: altered(path, indptr=MATRIX.indptr[1:]), "its indptr is for"),
    ],
)
def test_a_file_that_is_no_whole_matrix_is_refused(tmp_path, spoil, message):
    given = saved(tmp_path / "R.npz", MATRIX)
    spoil(tmp_path / "R.npz")
    with pytest.raises(InputError, match=f"R.npz.*{message}"):
        operator(given)


def remove(label, *arrays):
    for name in arrays:
        os.remove(f"{label}.{name}.npy")


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda stem, label: remove(label, "data", "indices", "indptr"), "The slices {name} would have some"),
        (lambda stem, label: remove(label, "indptr"), "{name}.indptr.npy is missing"),
        (lambda stem, label: os.truncate(f"{label}.data.npy", 200), "{name}.data.npy is damaged or cut short"),
        (lambda stem, label: in_slices(stem, MATRIX, 8), "the slices .* overlap"),
        (lambda stem, label: in_slices(stem, mixing(4, patch(4))), "two runs of TOAST"),
        (lambda stem, label: in_slices(f"{stem}2", MATRIX), "slices of two matrices"),
        (lambda stem, label: saved(f"{stem}.npz", MATRIX), "R.npz: that is no slice"),
        (lambda stem, label: shutil.copy(f"{label}.data.npy", f"{stem}.D0A.data.npy"), "R.D0A.data.npy.*cache_dir"),
        (lambda stem, label: in_slices(f"{stem}_noiseweighted_obs_matrix", MATRIX), "toast_obsmatrix_coadd"),
    ],
)
def test_slices_that_are_missing_or_do_not_belong_are_named(tmp_path, spoil, message):
    label = in_slices(tmp_path / "R", MATRIX)[4]
    spoil(tmp_path / "R", label)
    with pytest.raises(InputError, match=message.format(name=Path(label).name)):
        operator({"file": f"{tmp_path}/R*", "ordering": "ring"})


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (MATRIX, 'give {"file"'),
        ({"matrix": MATRIX}, "does not record its ordering"),
        ({"matrix": np.eye(3), "ordering": "ring"}, "Give a SciPy sparse matrix"),
        ({"file": MATRIX, "ordering": "ring"}, 'goes in "matrix"'),
        ({"file": "nowhere.npz", "ordering": "ring"}, "nowhere.npz does not exist"),
        ({"matrix": MATRIX, "ordering": "ring", "convention": "IUA"}, "its convention must be"),
    ],
)
def test_the_argument_is_checked(given, message):
    with pytest.raises(InputError, match=message):
        operator(given)


def test_a_matrix_excludes_processing():
    with pytest.raises(InputError, match="Give only one"):
        operator({"matrix": MATRIX, "ordering": "ring"}, processing=np.negative)


class TestOnTheWholeSky:
    """Every reading of such a matrix covers the mask, so only the modes that the map lacks show a wrong one."""

    nside = 16
    everywhere = np.arange(12 * 16**2)
    matrix = ring_filter(nside, everywhere, degree=4)
    sky = field(np.random.default_rng(0), cmb(), nside, 2 * nside)[0]
    mask = np.ones(len(sky))

    def read(self, matrix, ordering, sky_map):
        return operator({"matrix": matrix, "ordering": ordering}, sky_map, self.mask)

    @pytest.mark.parametrize(("true", "said"), [("ring", "nested"), ("nested", "ring")])
    def test_the_wrong_ordering_is_refused(self, true, said):
        matrix = as_nested(self.matrix, self.nside) if true == "nested" else self.matrix
        self.read(matrix, true, self.matrix @ self.sky)
        with pytest.raises(InputError, match=f"still holds the modes.*Set ordering to {true}"):
            self.read(matrix, said, self.matrix @ self.sky)

    def test_the_wrong_frame_is_refused(self):
        galactic = healpy.Rotator(coord="CG").rotate_map_alms(self.matrix @ self.sky)
        with pytest.raises(InputError, match="if the map is galactic and the matrix equatorial"):
            self.read(self.matrix, "ring", galactic)

    @pytest.mark.parametrize("noise_uk", [0, 300])
    @pytest.mark.parametrize("kept", [0, 0.5, 1])
    def test_the_right_reading_passes_with_weak_filters_and_unfiltered_noise(self, kept, noise_uk):
        matrix = 0.9 * ((1 - kept) * self.matrix + kept * sparse.eye_array(len(self.sky)))
        self.read(matrix, "ring", matrix @ self.sky + np.random.default_rng(1).normal(0, noise_uk, len(self.sky)))
