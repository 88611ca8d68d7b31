"""CSV channels in the spellings that tools and people write."""

import codecs

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from vhetnet.bs_agent.readers import read_channel
from vhetnet.common.basics.errors import InputError
from vhetnet.common.settings.csi import Csi

H = np.array([[4.75 - 0.5j, 2.5], [-2j, -1e-5 + 3j], [0, 1.5 + 1j]])
MATLAB = "4.75-0.5i,2.5\n0-2i,-1e-05+3i\n0,1.5+1i\n"
PYTHON = ["(4.75-0.5j),(2.5+0j)", "-2j,(-1e-05+3j)", "0j,(1.5+1j)"]
HALVES = "A1,4.75,-0.5,2.5,0\nA2,0,-2,-1e-5,3\nA3,0,0,1.5,1\n"
SPELLINGS = {
    "matlab": MATLAB,
    "matlab-plus-minus": MATLAB.replace("-0.5i", "+-0.5i").replace("-2i", "+-2i"),
    "spaced": "4.75 - 0.5i   2.5\n0 - 2i   -1e-05 + 3i\n0   1.5 + i\n",
    "pandas": ",0,1\n" + "".join(f"{n},{row}\n" for n, row in enumerate(PYTHON)),
    "pandas-without-index": "\n".join(["0,1", *PYTHON]),
    "pandas-saved-twice": ",Unnamed: 0,0,1\n" + "".join(f"{n},{n},{row}\n" for n, row in enumerate(PYTHON)),
    "numeric-ids": "\n".join(["101,205", *PYTHON]),
    "small-numeric-ids": "\n".join(["3,7", *PYTHON]),
    "numeric-ids-out-of-order": "205,101\n" + "\n".join(",".join(row.split(",")[::-1]) for row in PYTHON),
    "large-ids-over-matlab": "4101,4205\n" + MATLAB,
    "ids-saved-as-a-row": "4101+0i,4205+0i\n" + MATLAB,
    "imsi-with-corner": "antenna,262010000000001,262010000000002\n"
    + "".join(f"{n},{row}\n" for n, row in enumerate(MATLAB.split())),
    "halves-joined": "id,Hr1,Hi1,Hr2,Hi2\n" + HALVES,
    "halves-prefixed": "id,realH1,imagH1,realH2,imagH2\n" + HALVES,
    "one-station": "station,antenna,a,b\n" + "".join(f"roof,{n},{row}\n" for n, row in enumerate(PYTHON)),
    "row-per-user": "user,ant_1,ant_2,ant_3\n" + "".join(f"{u},{H[0, u]},{H[1, u]},{H[2, u]}\n" for u in (0, 1)),
    "named-users": "Alice,Bob\n" + MATLAB,
    "lettered-users": "A,B\n" + MATLAB,
    "numbered-antennas": "antenna,1,2\n" + "".join(f"{n + 7},{row}\n" for n, row in enumerate(PYTHON)),
    "text-ids": "".join(f"tile-{n},{row}\n" for n, row in enumerate(PYTHON)),
    "halves": "id,re_1,im_1,re_2,im_2\n" + HALVES,
    "halves-i-q": "Tile,UE1 I,UE1 Q,UE2 I,UE2 Q\n" + HALVES,
    "halves-repeated": ",real,imag,real,imag\n" + HALVES,
    "halves-commented": "# id,re1,im1,re2,im2\n" + HALVES,
    "halves-shuffled": "im2,re2,note,im1,re1\n0,2.5,ok,-0.5,4.75\n3,-1e-5,,-2,0\n1,1.5,,0,0\n",
    "halves-timed": "time,id,re1,im1,re2,im2\n" + "".join(f"9:0{n},{row}\n" for n, row in enumerate(HALVES.split())),
    "row-per-link": "antenna,user,re,im\nb,2,2.5,0\nb,1,4.75,-.5\na,1,0,-2\na,2,-1e-5,3\nc,1,0,0\nc,2,1.5,1\n",
    "titles": "Drive test 2024\ncarrier,2.4e9\n\nid,re_1,im_1,re_2,im_2\n" + HALVES + ",,,,\n# end\n",
    "excel": "sep=;\n" + MATLAB.replace(",", ";").replace(".", ",").replace("\n", ";\r\n"),
    "quoted-decimal-commas": '"4,75-0,5i","2,5"\n0-2i,"-0,00001+3i"\n0,"1,5+1i"\n',
    "typographic": MATLAB.replace("-", "\u2212").replace(",", "\uff0c\xa0").upper(),
}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("csv") / "channel.csv"

    def read(content, users=None, **settings):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_channel(Csi(file=str(path), **settings), users).values

    return read


@pytest.mark.parametrize("name", SPELLINGS)
def test_spellings(read, name):
    assert np.array_equal(read(SPELLINGS[name]), H[None, None])


@pytest.mark.parametrize("first", ["2,3", "1,1", "1,0", "-101,205", "12,30"])
def test_whole_numbers_of_the_size_of_the_other_values_are_an_antenna(read, first):
    values = read(f"{first}\n5+6i,7-1i\n")[0, 0]
    assert values.tolist() == [list(map(float, first.split(","))), [5 + 6j, 7 - 1j]]


def test_ids_over_measured_values_are_a_header(read):
    assert read("2,4\n0.5377+1.8339i,-2.2588+0.8622i\n").tolist() == [[[[0.5377 + 1.8339j, -2.2588 + 0.8622j]]]]


@pytest.mark.parametrize("gap", ["", "NaN", "n/a", "#N/A", "inf"])
def test_a_gap_outside_the_selection_is_no_error(read, gap):
    text = f"antenna,Alice,Bob,Carol\n1,1i,2i,3i\n2,4i,{gap},6i\n"
    with pytest.raises(InputError, match=r"antenna 1, user 1.*line 3, column 'Bob'.*user = \[0, 2\]"):
        read(text)
    assert read(text, select={"user": ["Carol", "Alice"]})[0, 0].tolist() == [[3j, 1j], [6j, 4j]]


@pytest.mark.parametrize(
    "options", [{}, {"delimiter": ","}, {"header": "measured on 3 May"}, {"header": "the channel"}]
)
def test_numpy_savetxt(read, tmp_path, options):
    np.savetxt(tmp_path / "h.csv", H, **options)
    assert np.array_equal(read((tmp_path / "h.csv").read_bytes()), H[None, None])


def test_a_title_in_a_legacy_code_page(read):
    assert np.array_equal(read(f"Meßreihe Köln\n{MATLAB}".encode("cp1252")), H[None, None])


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("ID,phi_P1,ampl_P1\nD09,7.853981634,10\nD05,0,1\n", {}),
        ("ID,phi_P1,ampl_P1\nD09,90,10\nD05,0,1\n", {"phase_unit": "deg"}),
        ("ID,Magnitude (dB),Phase (°)\nD09,20,90\nD05,0,0\n", {}),
        ("ID,gain_dB,angle_deg\nD09,20,90\nD05,0,0\n", {}),
        ("ID,amplitude,phase\n,dB,deg\nD09,20,90\nD05,0,0\n", {}),
    ],
)
def test_amplitudes_and_phases(read, text, options):
    np.testing.assert_allclose(read(text, 1, **options)[0, 0], [[10j], [1]], atol=1e-8)


def test_rows_per_subcarrier(read):
    rows = [f"{k},{a},{H[a, 0] * k},{H[a, 1] * k}" for k in (1, -1) for a in range(3)]
    text = "\n".join(["subcarrier,antenna,user 1,user 2", *rows])
    assert np.array_equal(read(text), [[-H, H]])
    assert np.array_equal(read(text, axes=["antenna", "subcarrier", "user"]), [[-H, H]])


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("id,phase,ampl\na,170,1\n", {}, "may be degrees.*phase_unit"),
        ("id,phase_deg,ampl\na,170,1\n", {"phase_unit": "rad"}, "marks its phases as deg"),
        ("id,phase,ampl\na,1,-60\n", {}, "negative amplitude.*dB"),
        ("id,re_1,im_1,re_2\na,1,2,3\n", {}, "'re_2' has no imaginary column"),
        ("id,re,im\na,1,2\na,3,4\n", {}, "lines 2 and 3"),
        ("antenna,user,re,im\n0,0,1,2\n0,1,1,2\n1,0,1,2\n", {}, "3 rows for 2 antennas x 2 users"),
        ("id,re,im\na,1,2\nTotal,1,2\n", {}, "line 3.*delete it"),
        ("rx,tx_1,tx_2\n1,1i,2\n2,3,4i\n", {}, r'axes = \["user", "antenna"\]'),
        ("rssi,user1,user2\n-60,1i,2i\n-61,3i,4i\n", {}, "'rssi' may be a user or a label"),
        ("0,(1+2j)\n1,(3+4j)\n2,0j\n", {}, "column 1 may be a user or a label"),
        ("101,205\n1+2i,3\n4,5i\n", {}, "line 1.*may be a header.*user_101"),
        ("0,1\n1+2i,3\n4,5i\n", {}, "line 1.*may be a header"),
        ("1.5 -2i\n3.5 +4i\n1 +1i 2 -1i\n", {}, "line 3"),
        ("1.5 -2i 1 +2i\n3.5 +4i 1 -1i\n", {}, "halves of one value"),
        ("1.5,2.5\n3.5,4.5\n", {}, "allow_real"),
        ("1+2i,NaN\n3,4\n", {}, "line 1, column 2: the cell holds 'NaN'.*`select"),
        (",0,1\n0,(1+2j),\n1,2j,\n", {}, "line 2, column '1': the cell is empty"),
        ("1+2k,3+4k\n5+6i,7i\n", {}, r"line 1, column 1: '1\+2k'"),
        ("<1+2j>,<3+4j>\n5+6i,7i\n", {}, "line 1, column 1"),
        ("#N/A,2i\n5+6i,7i\n", {}, "line 1, column 1"),
        ("ant,Alice,Bob\nA,1i,n/a\nB,2i,missing\n", {}, "line 2, column 'Bob'"),
        ("time,re,im\n0.1,1,1\n0.2,2,2\n", {}, "'time' changes from row to row"),
        ("1+2i,3i\n4i\n", {}, "line 2: the row ends at cell 1"),
        ("1,234;2.5+1i\n", {}, "decimals or thousands"),
        ("id,re,im\n", {}, "no rows of numbers"),
        ("1+2i,3i\n4i,5", {"watch": True}, "middle of a line"),
        ("1+2i,3i\n4i,5\n\0\0\0\0", {}, "damaged"),
    ],
)
def test_what_is_ambiguous_or_wrong_is_named(read, text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)


def test_the_limit_on_cells(read):
    with pytest.raises(InputError, match="cells for CSV"):
        read("1," * (1 << 22) + "1\n")


def quick(examples):
    return settings(max_examples=examples, derandomize=True, database=None, deadline=None)


parts = st.floats(-1e12, 1e12) | st.integers(-3, 3).map(float)
matrices = st.integers(1, 3).flatmap(
    lambda users: st.lists(
        st.lists(st.builds(complex, parts, parts), min_size=users, max_size=users), min_size=1, max_size=4
    )
)
CELLS = [
    lambda z: f"{z.real!r}{z.imag:+}i",
    lambda z: f"{z.real!r}+{z.imag!r}i",
    lambda z: f" ({z.real:.18e}{z.imag:+.18e}j)",
    lambda z: f"{z.real!r}{z.imag:+}J".upper(),
    lambda z: f"({z.real!r}{z.imag:+}j)",
]


@pytest.mark.slow
@quick(150)
@given(
    matrices,
    st.sampled_from(CELLS),
    st.sampled_from([(",", "."), (";", "."), (";", ","), ("\t", "."), ("\t", ","), (" ", "."), ("|", ".")]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"]),
    st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    st.sampled_from(["", "Channel of the roof station\n", "# site 4, run 2\n"]),
    st.booleans(),
)
def test_any_matrix_survives_any_way_of_saving(read, rows, spell, marks, encoding, newline, title, header):
    delimiter, decimal = marks
    lines = [[spell(z).replace(".", decimal) for z in row] for row in rows]
    if header:
        lines = [["ID", *(f"u{n}" for n in range(len(rows[0])))]] + [[f"A{n}", *line] for n, line in enumerate(lines)]
    text = title + newline.join(delimiter.join(line) for line in lines)
    assert np.array_equal(read(codecs.encode(text, encoding)), [[rows]])


@pytest.mark.slow
@quick(400)
@given(
    st.sampled_from(sorted(SPELLINGS.values())),
    st.lists(
        st.tuples(st.integers(0, 120), st.integers(0, 12), st.text('0123456789+-.,;ij()e "\t\n#\0aré', max_size=4)),
        min_size=1,
        max_size=3,
    ),
)
def test_any_edit_gives_a_finite_channel_or_a_message(read, text, edits):
    for start, length, insert in edits:
        start %= len(text) + 1
        text = text[:start] + insert + text[start + length :]
    try:
        values = read(text)
    except InputError as error:
        assert "channel.csv" in str(error)
        assert "half-written CSV" not in str(error), "the reader itself failed"
    else:
        assert values.size and np.isfinite(values).all()


def test_a_name_is_the_same_however_its_accent_is_encoded(tmp_path):
    (tmp_path / "h.csv").write_text("antenna,user,re,im\n0,Zo\u00eb,1,2\n1,Zoe\u0308,3,4\n", "utf-8")
    channel = read_channel(Csi(file=str(tmp_path / "h.csv")), 1)
    assert (channel.user_names, channel.values.ravel().tolist()) == (("Zo\u00eb",), [1 + 2j, 3 + 4j])
