import pytest
from astropy import units as u

from astroqso import find_doublets, find_lines, read_spectrum

Q0002 = [("CIV", 2.1679), ("CIV", 2.3018), ("CIV", 2.4641), ("MgII", 0.8366)]


@pytest.mark.parametrize(
    ("file", "keys", "systems"),
    [
        ("linetools/q0002m422.txt.gz", {"fwhm": 6, "z_quasar": 2.77}, Q0002),
        ("rbcodes/sdss1.fits", {}, [("MgII", 1.3852)]),
        ("linetools/UM184_nF.fits", {"fwhm": 70}, [("CIV", 2.9293)]),
    ],
    ids=["UVES", "SDSS", "MagE"],
)
def test_known_systems_are_found(shared, file, keys, systems):
    spectrum = read_spectrum(shared / "data" / file)
    table = find_doublets(spectrum, **keys)
    for ion, z in systems:
        rows = table[(table["ion"] == ion) & (table["z_min"] < z) & (z < table["z_max"])]
        assert len(rows) == 1, (ion, z)


@pytest.mark.parametrize(
    ("file", "keys"),
    [
        ("linetools/PH957_f.fits", {"fwhm": 50, "medium": "air"}),
        ("VoigtFit/1313_VIS_1d.spec", {"fwhm": 25.4}),
    ],
    ids=["ESI", "X-shooter"],
)
def test_the_a_band_gives_no_rows_without_a_redshift(shared, file, keys):
    table = find_doublets(read_spectrum(shared / "data" / file)[5560 * u.AA : 8000 * u.AA], **keys)
    places = [
        find_lines(row["lines"].split(";")[0])[0].wavelength * (1 + row["z"]) for row in table
    ]
    assert places and not [each for each in places if 7590 < each < 7700]
