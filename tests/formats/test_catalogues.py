import numpy as np
import pytest
from astropy.table import Table

from cmbmaster.errors import InputError
from cmbmaster.formats.catalogues import read_catalogue


@pytest.fixture
def save(tmp_path):
    def save(text):
        (tmp_path / "table.csv").write_text(text, encoding="utf-8")
        return tmp_path / "table.csv"

    return save


@pytest.mark.parametrize(
    ("text", "options", "frame"),
    [
        ("150 -45\n30 2.5", {}, None),
        ("lat,lon\n-45,150\n2.5,30", {"frame": "E"}, "ecliptic"),
        ('name,RAJ2000,DEJ2000,note\n"PKS 1, A",150,-45,\n3C 273,30,2.5,bright', {}, "equatorial"),
        ("name,ra,dec,flux,z\nA,150,-45,,\n7,30,2.5,1.5,0.1", {}, "equatorial"),
        ("# id l b\nJ1 150 -45\nJ2 30 2.5", {}, "galactic"),
        ("ra dec GLON GLAT\n1 2 150 -45\n3 4 30 2.5", {"frame": "galactic"}, "galactic"),
        ("RA [h],Dec [deg]\n10,-45\n2,2.5", {}, "equatorial"),
        ("1 150 -45\n2 30 2.5", {"lon_column": 1, "lat_column": 2}, None),
    ],
)
def test_catalogue(save, text, options, frame):
    lon, lat, found = read_catalogue(save(text), **options)
    assert (lon.tolist(), lat.tolist(), found) == ([150, 30], [-45, 2.5], frame)


def test_fits_catalogue(tmp_path):
    table = Table({"NAME": ["a"], "GLON": [np.pi], "GLAT": [-np.pi / 4]}, units={"GLON": "rad", "GLAT": "rad"})
    table.write(tmp_path / "sources.fits")
    assert read_catalogue(tmp_path / "sources.fits") == ([180], [-45], "galactic")


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("1 150 -45", {}, "`lon_column`"),
        ("-45 150", {}, "not on the sphere"),
        ("ra dec\n150 -45", {"frame": "galactic"}, "`frame: galactic`"),
        ("ra dec\n15 -45", {"lon_column": "dec", "lat_column": "ra"}, "swapped"),
        ("ra dec flux\n10:00:00 -45:00:00 2", {}, "'10:00:00'"),
        ("name,ra,dec\nA,unknown,-45\nB,1,2\nC,3,4", {}, "line 2: 'unknown'"),
        ("ra [0.001 rad],dec [0.001 rad]\n1,1", {}, "Multiply it by that factor"),
        ("theta phi\n1 2", {}, "`lon_column`"),
    ],
)
def test_catalogue_refusals(save, text, options, message):
    with pytest.raises(InputError, match=message):
        read_catalogue(save(text), **options)
