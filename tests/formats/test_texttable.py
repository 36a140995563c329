"""Side files as people save them."""

import contextlib

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from psfcli import InputError
from psfcli.inputs.side_files import read_angles
from psfcli.inputs.wavelengths import read_wavelengths

ANGLES = [-12.5, 3.25, 40]


SAVED = {
    "plain": "-12.5\n3.25\n40",
    "one row": "-12.5, 3.25, 40\n",
    "python list": "[-12.5, 3.25, 40.0]",
    "comments": "# night of 3 May\n-12.5 # cloud\n\n% gap\n3.25\n40\n\n",
    "commented header": "# frame parang airmass\n0 -12.5 1.1\n1 3.25 1.1\n2 40 1.2\n",
    "title": "Angles of run 2024\n\n,,\nframe,file,Parallactic angle (deg)\n"
    "1,a.fits,-12.5\n,,\n2,b.fits,3.25\n3,c.fits,40\n",
    "pandas": ",0\n0,-12.5\n1,3.25\n2,40.0\n",
    "semicolons": "sep=;\r\nZeit;parang;\r\n1,5;-12,5;\r\n2,5;3,25;\r\n3,5;40;\r\n",
    "decimal commas": "angle\n-12,5\n3,25\n40\n",
    "bare decimal commas": "-12,5\n3,25\n40,0\n",
    "quoted commas": '"n","angle"\n"7","-12,5"\n"8","3,25"\n"9","40"\n',
    "tabs": "file name\tPA\na 1\t-12,5\nb 2\t3,25\nc 3\t40\n",
    "units row": "mjd,angle\n-,deg\n5.1,-12.5\n5.2,3.25\n5.3,40\n",
    "radians row": "time,angle\ns,rad\n" + "\n".join(f"5.5,{a}" for a in np.radians(ANGLES)),
    "typeset": "angle\r−12.5°\r+3.25\xa0\r4.0D1\r",
    "break in a first cell": '"thin\ncloud",-12.5\nclear,3.25\nclear,40\n',
    "break in a last cell": 'angle;note\r\n-12,5;"a ""b""\n\n# 7;8"\r\n3,25;c\r\n40;"d\ne"\r\n',
    "break in a heading": 'mjd,"angle\n(deg)"\n5.1,-12.5\n5.2,3.25\n5.3,40\n',
    "stray quotes": '# a "b\nangle,seeing\n-12.5,poor" # "c\n3.25,good"\n40,good"\n',
    "date above": "2024-05-03\n-12.5\n3.25\n40\n",
    "digit in the heading": "5sigma\n-12.5\n3.25\n40\n",
    "IPAC": "\\night = 3\n| n |  parang |\n|int|  double |\n|   |  rad |\n|null| null |\n"
    + "".join(f"  7  {angle}\n" for angle in np.radians(ANGLES)),
    "IPAC without units": "|--parang--|\n|----d-----|\n -12.5\n 3.25\n 40\n",
    "rule": "angle\n--\n-12.5\n3.25\n40\n",
    "radians": "angle_rad\n" + "\n".join(map(str, np.radians(ANGLES))),
}


def test_a_short_markdown_table_is_not_the_head_of_an_ipac_one(saved):
    assert_allclose(read_angles(saved("| angle |\n|---|\n| 10.5 |\n| 20 |\n\n")).value, [10.5, 20])


@pytest.fixture
def saved(tmp_path):
    def save(text, encoding="utf-8"):
        (tmp_path / "table.csv").write_bytes(text.encode(encoding))
        return tmp_path / "table.csv"

    return save


@pytest.mark.parametrize("form", SAVED)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
def test_text_forms(saved, form, encoding):
    assert_allclose(read_angles(saved(SAVED[form], encoding)).value, ANGLES)


def test_a_legacy_code_page(saved):
    assert_allclose(
        read_angles(saved("Größe;Angle (°)\n1,1;-12,5\n1,2;3,25\n1,3;40\n", "cp1252")).value, ANGLES
    )


@pytest.mark.parametrize("name", ["table.fits", "table.ecsv"])
def test_astropy_tables_with_units(tmp_path, name):
    Table(
        {"name": ["a b", "c", "d"], "PARANG": np.radians(ANGLES), "wave": [1e4, 2e4, 3e4]},
        units={"PARANG": "rad", "wave": "nm"},
    ).write(tmp_path / name)
    assert_allclose(read_angles(tmp_path / name).value, ANGLES)
    assert_allclose(read_wavelengths(tmp_path / name).value, [10, 20, 30])


@pytest.mark.parametrize("shape", [(3,), (3, 1), (1, 3), (1, 1, 3)])
def test_fits_vectors(tmp_path, shape):
    fits.writeto(tmp_path / "a.fits", np.reshape(ANGLES, shape))
    assert_allclose(read_angles(tmp_path / "a.fits").value, ANGLES)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no numbers"),
        ("1.5 7.5\n2.5 8.5\n", "which of the columns.*table.csv:2"),
        ("0,15\n1,25\n2,35\n", "line 1.*decimal comma"),
        ("1.5\n2.5\n3.x\n4.5\n", "line 3"),
        ("1.5\n2.5\n3,5\n4.5\n5.5\n", "line 3"),
        ("1.5\nnan\n3.5\n", "line 2.*missing"),
        ("n,angle\n1,4.5\n2,\n3,5.5\n", "line 3.*missing"),
        ("n;angle\n1;1.234,5\n2;1.235,5\n", "line 2.*thousands"),
        ("n,angle\n1,#DIV/0!\n2,4.5\n3,5.5\n", "line 2"),
        ("n,angle\n1,about 3.5\n2,4.5\n3,5.5\n", "line 2"),
        ("(3.5)\n4.5\n5.5\n", "line 1"),
        ("1.5\n2.5 7\n3.5\n", "line 2"),
        *((f"{typo}\n4.5\n5.5\n", "line 1") for typo in ("3.x", "1O", "l2", "3..5", "nan", "3o.5")),
        ("angle\n-3.x\n4.5\n5.5\n", "line 2"),
        ("1,oops\n2,4.5\n3,5.5\n", "line 1"),
        ("1\n2 4.5\n3 5.5\n", "line 1"),
        ("1q 3.5\n2 4.5\n3 5.5\n", "line 1"),
        ("a.fits,oops\nb.fits,4.5\nc.fits,5.5\n", "line 1"),
        ('angle,note\n1.5,"a\nb"\n2.x,c\n3.5,d\n', "line 4"),
    ],
)
def test_ambiguous_or_broken_tables_name_the_cause(saved, text, message):
    with pytest.raises(InputError, match=message):
        read_angles(saved(text))


def test_a_heading_that_could_be_data_gets_a_warning(saved):
    angles = read_angles(saved("x,3.5\n1,4.5\n2,5.5\n"))
    assert list(angles.value) == [4.5, 5.5]
    assert "line 1" in angles.warnings[0]
    for form in ("title", "pandas", "units row"):
        assert not read_angles(saved(SAVED[form])).warnings


@pytest.mark.parametrize(
    ("unit", "count", "limit"),
    [("1.5\n", 500_001, "lines"), ("1.5 ", 2_000_002, "cells"), ("1.5,", 100_001, "columns")],
)
def test_oversized_tables_are_refused(saved, unit, count, limit):
    with pytest.raises(InputError, match=rf"over the limit of \d+ {limit}"):
        read_angles(saved(unit * count))


def test_a_column_can_be_named(saved):
    path = saved("start,end\n1.5,7.5\n2.5,8.5\n")
    assert (
        list(read_angles(f"{path}:END").value) == list(read_angles(f"{path}:2").value) == [7.5, 8.5]
    )


PIECES = [
    "1",
    "-2.5",
    "3,5",
    "1e999",
    "٣",
    "angle",
    "nan",
    ",",
    ";",
    "\t",
    " ",
    "\n",
    "\n",
    "\n",
    "#",
    '"',
    "(deg)",
    "[",
    "]",
    "|",
    "°",
]


@pytest.mark.slow
@settings(max_examples=400, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.lists(st.sampled_from(PIECES), max_size=25))
def test_any_text_is_read_or_refused(saved, words):
    with contextlib.suppress(InputError):
        angles = read_angles(saved("".join(words))).value
        assert angles.ndim == 1 and len(angles) and np.isfinite(angles).all()


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("-12.5°\n3.25°\n40°", "cp1252"),
        ("–12.5\n3.25\xa0\n40", "cp1252"),
        ("−12.5\n3.25\n40", "utf-8"),
        ("-12.5\n3.25\n40", "utf-16-le"),
        ("-12.5\r\n3.25\r\n40\r\n\x1a", "ascii"),
        ("-12.5\r\n3.25\r\n40\x1a", "utf-16-be"),
        ("# Andrés\n-12.5\n3.25\n40", "mac-roman"),
        ("# 角度の表\n-12.5\n3.25\n40", "shift-jis"),
        ("угол\r\r\n-12,5\r\r\n3,25\r\r\n40\r\r\n", "cp1251"),
    ],
)
def test_tiny_files_in_any_encoding(saved, text, encoding):
    assert_allclose(read_angles(saved(text, encoding)).value, ANGLES)


@pytest.mark.parametrize("encoding", ["utf-8", "cp1252", "utf-16"])
@pytest.mark.parametrize(("unit", "size"), [("µm", 1), ("Å", 1e-4), ("Microns", 1), ("NM", 1e-3)])
def test_units_as_people_spell_them(saved, encoding, unit, size):
    path = saved(f"wave ({unit})\n{10 / size:g}\n{20 / size:g}\n", encoding)
    wavelengths = read_wavelengths(path)
    assert_allclose(wavelengths.value, [10, 20])
    assert not wavelengths.warnings
