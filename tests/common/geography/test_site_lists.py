"""Site lists as spreadsheets and GIS programs save them."""

import gzip
import io
import json
import random
import re
import sys
import zipfile
from collections import Counter

import openpyxl
import pytest
from pyproj import Transformer

from vhetnet.common.basics.errors import InputError
from vhetnet.common.geography.sites import read_sites
from vhetnet.common.scenario import build_scenario

ROWS = [
    {"name": "Old Mill", "latitude": 45.4, "longitude": -75.7, "height_m": 30.48},
    {"name": "Café", "latitude": 45.405, "longitude": -75.6875, "height_m": 25},
]
PLAIN = "name,latitude,longitude,height\nOld Mill,45.4,-75.7,30.48\nCafé,45.405,-75.6875,25\n"
TOWN = "name,lat,lon\na,45.4,-75.7\nb,45.405,-75.69\nc,45.395,-75.69\nd,45.4,-75.71\n"


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "sites.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        keys, warnings = read_sites(tmp_path / "sites.csv")
        return [{key: value for key, value in row.items() if key != "site"} for row in keys["sites"]], warnings

    return read


def geojson(project=lambda *point: point, **more):
    features = [
        {
            "type": "Feature",
            "geometry": {"type": "Point", "coordinates": [*project(row["longitude"], row["latitude"]), 70]},
            "properties": {"Name": row["name"], "height": row["height_m"], "tilt": None, "lat": 0},
        }
        for row in ROWS
    ]
    return json.dumps({"type": "FeatureCollection", "features": features, **more})


def zipped(**members):
    with zipfile.ZipFile(raw := io.BytesIO(), "w") as archive:
        for suffix, content in members.items():
            archive.writestr(f"export/sites.{suffix}", content)
    return raw.getvalue()


def workbook():
    book = openpyxl.Workbook()
    book.active.append(["Our sites", "as of May"])
    sheet = book.create_sheet("Sites")
    for row in (["Sites"], [], [None, "Name", "Lat", "Lon", "Height"], *([None, *row.values()] for row in ROWS)):
        sheet.append(row)
    book.save(raw := io.BytesIO())
    return raw.getvalue()


KML = '<?xml version="1.0"?><kml xmlns="http://www.opengis.net/kml/2.2"><Document>{}</Document></kml>'.format(
    "".join(
        "<Folder><name>{name}</name><Placemark><name>{name}</name><ExtendedData><Data name='height'><value>{height_m}"
        "</value></Data></ExtendedData><Point><coordinates>{longitude},{latitude},70</coordinates></Point></Placemark>"
        "</Folder>".format(**row)
        for row in ROWS
    )
)
SAVED = {
    **{code: PLAIN.encode(code) for code in ("utf-16-le", "utf-16-be", "utf-32")},
    "UTF-16, big-endian and marked": f"\ufeff{PLAIN}".encode("utf-16-be"),
    "an old Mac, and DOS's end mark": PLAIN.replace("\n", "\r") + "\x1a",
    "gzip": gzip.compress(PLAIN.encode()),
    "zip": zipped(csv=PLAIN, txt="A licence"),
    "xlsx": workbook(),
    "KML": KML,
    "KMZ": zipped(kml=KML),
    "a column of points": "code,street,geo_shape,geo_point_2d,height\n"
    + "".join(
        "{name},1 Road,\"{{'type': 'Point'}}\",\"{{'lon': {longitude}, 'lat': {latitude}}}\",{height_m}\n".format(**row)
        for row in ROWS
    ),
    "plain": PLAIN,
    "Excel's Unicode text": PLAIN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "German Excel": "\ufeffsep=;\n" + PLAIN.replace(",", ";").replace(".", ",") + ";;;\n;;;\n",
    "quoted decimal commas": 'Site,Lat,Lng,Height\nOld Mill,"45,4","-75,7","30,48"\nCafé,"45,405","−75,6875",25',
    "a title and remarks": "Sites by latitude and longitude,,\n\n" + PLAIN + "# Harbour,45,-75,20\nTotal,,,55.48\n",
    "other columns and order": (
        "ID,Longitude (°E),Latitude (°N),Site Name,Antenna Height (ft),Owner\n"
        '7,284.3,45.4,Old Mill,100,"Smith, J."\n8,-75.6875,45.405,Café,25 m,\n'
    ),
    "a row of units": "name,y,x,height\n,deg,deg,(km)\nOld Mill,45.4,-75.7,0.03048\nCafé,45.405,-75.6875,0.025\n",
    "minutes and seconds": "name,lat,lon,agl\nOld Mill,N 45 24,75°42′W,30.48\nCafé,45°24'18\"N,-75:41:15,25\n",
    "one column": 'name,coordinates,height\nOld Mill,"45.4, -75.7",30.48\nCafé,POINT (-75.6875 45.405),25\n',
    "Markdown": "|name|lat|lon|height|\n|---|---|---|---|\n|Old Mill|45.4|-75.7|30.48|\n|Café|45.405|-75.6875|25|",
    "GeoJSON": geojson(),
    "GeoJSON in UTM": geojson(
        Transformer.from_crs(4326, 32618, always_xy=True).transform,
        crs={"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::32618"}},
    ),
}


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_every_way_of_saving_gives_the_same_sites(read, content):
    assert read(content) == ([pytest.approx(row, abs=1e-9) for row in ROWS], [])


@pytest.mark.parametrize("name", ["sites.gpkg", "sites.shp", "sites.fgb"])
def test_a_layer_of_a_gis_program_in_its_own_grid(tmp_path, name):
    import numpy as np
    import pyogrio
    import shapely

    names, latitudes, longitudes, heights = (np.array([row[key] for row in ROWS]) for key in ROWS[0])
    points = shapely.points(*Transformer.from_crs(4326, 32618).transform(latitudes, longitudes))
    columns = [names.astype(object), heights], ["name", "height"]
    pyogrio.raw.write(tmp_path / name, shapely.to_wkb(points), *columns, geometry_type="Point", crs="EPSG:32618")
    rows = sorted(read_sites(tmp_path / name).keys["sites"], key=lambda row: row["latitude"])
    assert [{key: row[key] for key in ROWS[0]} for row in rows] == [pytest.approx(row, abs=1e-8) for row in ROWS]


def test_without_gdal_the_error_names_the_extra(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "pyogrio", None)
    with pytest.raises(InputError, match=r"vhetnet\[gis\]"):
        read(KML)


def test_the_code_page_of_windows_is_read_with_a_warning(read):
    rows, (warning,) = read(PLAIN.encode("cp1252"))
    assert rows == ROWS and "Western European" in warning


def test_the_optional_columns(read):
    rows, warnings = read(
        "name;lat;lon;Height;Tx power (W);Antennas;Azimuth;Downtilt;Sectors;Kind;Enabled;Electrical tilt\n"
        "a;45,4;-75,7;;20;8 x 4;120°;6,5;3;Macro;no;2\n"
        "b;45,4;-75,7;20.000;52 dBm;64;;;;HAPS;\n"
    )
    place = {"latitude": 45.4, "longitude": -75.7}
    first = {"name": "a", "power_dbm": pytest.approx(43.0103), "antennas": "8 x 4", "bearing_deg": 120, "tilt_deg": 6.5}
    assert rows == [
        place | first | {"sectors": 3, "kind": "Macro", "enabled": False},
        place | {"name": "b", "height_m": 20_000, "power_dbm": 52, "antennas": 64, "kind": "HAPS"},
    ]
    assert len(warnings) == 1 and "'Electrical tilt' is not read" in warnings[0]


def test_a_row_for_each_sector_and_rows_without_names(read):
    rows, _ = read("site,lat,lon,azimuth\nA,45,9,0\nA,45,9,120\n,45.01,9,0\n")
    assert [(row["name"], row.get("sectors")) for row in rows] == [("A-0", 1), ("A-120", 1), ("site-3", None)]


@pytest.mark.parametrize(
    "row, problem",
    [
        ("x,45.4,,25", "the row has no longitude"),
        ("x,45.4.1,-75.7,25", "'latitude' is '45.4.1'; write decimal degrees"),
        ("x,45,4,-75,7,25", "more cells than the header's 4"),
        ("x,5027000,445000,25", "For a national grid or UTM"),
        ("x,95,-175.7,25", "the latitude is 95"),
        ("x,45°61',-75.7,25", "minutes and seconds lie under 60"),
    ],
)
def test_a_row_without_a_position_is_left_out_and_named_by_its_line(read, row, problem):
    rows, (warning,) = read(f"Our sites\n{PLAIN}\n{row}\n")
    assert rows == ROWS and re.search(rf"sites\.csv, line 6: .*{problem}.*The row is left out", warning)
    with pytest.raises(InputError, match=f"line 2: .*{problem}"):
        read(f"name,latitude,longitude,height\n{row}\n")


@pytest.mark.parametrize(
    "row, name, problem",
    [
        ("x,45.41,-75.7,0", "x", "height_m: give a number above 0 up to"),
        ("x,45.41,-75.7,3 floors", "x", "write a number, in m, ft or km"),
        ("x,45.41,-75.7,1e999", "x", "write a number"),
        ("old mill,45.41,-75.7,", "old mill (2)", "also the name of an earlier row"),
        (f"{'é' * 40},45.41,-75.7,", "é" * 26, "too long"),
        ("x\x07y,45.41,-75.7,", "xy", "a control character"),
        ("#A1,45.41,-75.7,", "#A1", "put a space after the #"),
    ],
)
def test_an_odd_cell_does_not_stop_a_list(read, row, name, problem):
    rows, (warning,) = read(f"{PLAIN}{row}\n")
    assert rows == [*ROWS, {"name": name, "latitude": 45.41, "longitude": -75.7}]
    assert "line 4: " in warning and problem in warning


def test_a_column_of_other_things_gets_one_warning(read):
    rows, (warning,) = read("name,lat,lon,Power\na,45,9,Mains\nb,45.01,9,Solar\nc,45,9.01,Diesel\n")
    assert len(rows) == 3 and "'Power' is 'Mains'" in warning and "2 more rows" in warning


def test_names_stay_but_a_row_of_sums_is_no_site(read):
    names = ["Total", "NA", "null", "'=Mill"]
    text = "name,lat,lon\n" + "".join(f"{name},10.{n},20\n" for n, name in enumerate(names)) + "Total,40.6,80\n"
    rows, warnings = read(text)
    assert ([row["name"] for row in rows], warnings) == (["Total", "NA", "null", "=Mill"], [])


def test_an_owners_name_on_the_sectors_of_two_sites(read):
    rows, _ = read("name,lat,lon,az\nRed,45,9,0\nRed,45,9,120\nRed,45.01,9,0\nRed,45.01,9,120\n")
    assert [row["name"] for row in rows] == ["Red-0", "Red-120", "Red (2)-0", "Red (2)-120"]


@pytest.mark.parametrize(
    "heading, cells, problem",
    [
        ("tx_power", (0.5, 5, 10), "5 dBm is unusual"),
        ("tx_power", (62, 63, 64), "63 dBm is unusual"),
        ("tx_power", (40, 43, 46), None),
        ("Power (dBm)", (0.5, 5, 10), None),
        ("height", (30, 600, 45), "line 3: the mast is 600 m high"),
        ("ELECTTILT", (2, 4, 6), "'ELECTTILT' is not read; if it holds the whole tilt"),
        ("Antennaht", (30, 40, 50), None),
        ("Height (m AMSL)", (430, 440, 450), None),
        ("frequency_mhz", (796, 1815, 796), "several bands under 'frequency_mhz': 796 (2 rows), 1815 (1 row)"),
        ("frequency_mhz", (796, 806, 816), None),
        ("Technology", ("LTE/GSM", "LTE", "UMTS/LTE"), None),
    ],
)
def test_values_that_would_make_a_wrong_network_get_a_warning_and_no_wrong_advice(read, heading, cells, problem):
    _, warnings = read(f"lat,lon,{heading}\n" + "".join(f"45.0{n},9,{cell}\n" for n, cell in enumerate(cells)))
    assert [problem in warning for warning in warnings] == [True] * (problem is not None)


@pytest.mark.parametrize(
    "content, problem",
    [
        ("a,45.4,-75.7,25\n", "no header with a latitude and a longitude"),
        ("Ort;Breite;Länge\na;45,4;9,2\n", "only 'Ort', 'Breite', 'Länge'.* --column latitude=HEADING"),
        ("name,lat,lon\n", "lists no place"),
        ("lat,lon,height,Height (ft)\n1,2,3,4", "both give height_m"),
        (PLAIN + 'x,45.4,-75.7,25,"unclosed\ny,45.4,-75.7,25', "line 4: a quote opens here"),
        (b"PK\x03\x04xl/workbook", "cannot unpack"),
        (gzip.compress(PLAIN.encode())[:-9], "cannot unpack"),
        (bytes(range(256)), "is no text"),
        (geojson()[:-9], "not valid GeoJSON"),
        (geojson().replace('"Point"', '"LineString"'), "feature 1: this is no Point"),
        (geojson(lambda x, y: (10**400, y)), "feature 1: this is no Point"),
        (geojson(crs={"properties": {"name": "mars"}}), "unknown system 'mars'"),
        ("lat,lon\n" + "".join(f"{40 + n // 100 / 100},{n % 100 / 100}\n" for n in range(16_385)), "16,385 .* --near"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_a_file_that_is_no_site_list(read, content, problem):
    with pytest.raises(InputError, match=problem):
        read(content)


def test_swapped_coordinates_get_a_warning(read):
    rows, (warning,) = read(TOWN + "e,-75.695,45.41\n")
    assert (rows[-1]["latitude"], rows[-1]["longitude"]) == (45.41, -75.695)
    assert "line 6: latitude and longitude seem swapped" in warning
    rows, (warning,) = read("name,lat,lon\na,139.69,35.68\nb,139.70,35.69\n")
    assert rows[0]["latitude"] == 35.68 and "swapped" in warning
    _, (warning,) = read(TOWN.replace("lat,lon", "lon,lat"))
    assert "near a pole" in warning and "swapped" in warning


def test_a_site_far_from_the_others_gets_a_warning(read):
    _, (warning,) = read(TOWN + "typo,45.9,-75.7\n")
    assert "line 6: 'typo' is far from the other sites, 56 km" in warning
    assert read(TOWN + "haps,45.9,-75.7\n")[1] == []
    assert read("lat,lon\n-16.8,179.999\n-16.8,-179.997\n-16.805,180\n")[1] == []


def test_a_mast_whose_name_starts_with_haps_is_no_platform(tmp_path):
    path = tmp_path / "sites.csv"
    path.write_text("name,lat,lon,height\nHapsburg Road,45.4,-75.7,30\nHAPS,45.4,-75.7,20000\nhaps-2,45.41,-75.7,\n")
    assert [station.kind for station in build_scenario({"sites": str(path)}).stations] == ["macro", "haps", "haps"]


PIECES = [
    *',;\t|"\n\r #{}[]()°-+.:0\x00é',
    "1e400",
    "9" * 400,
    "nan",
    "N",
    "lat",
    "POINT (",
    "null",
    "Total",
    "haps",
    "x",
]
SQUARE = {"type": "Polygon", "coordinates": [[[9, 45], [9.01, 45], [9.01, 45.01], [9, 45.01], [9, 45]]]}
SEEDS = [
    *(content for content in SAVED.values() if isinstance(content, str) and content != KML),
    "site,lat,lon,az,power,antennas,kind,enabled,sectors,freq,weight\n" + "a,45,9,0,43,4x4,macro,yes,1,796,2\n" * 3,
    json.dumps({"features": [{"geometry": SQUARE, "properties": {"population": 7}}]}),
    'WKT,population\n"POLYGON ((9 45, 9.01 45, 9.005 45.002, 9 45.01, 9 45))",3\n',
]


@pytest.mark.filterwarnings("ignore::vhetnet.InputWarning")
@pytest.mark.parametrize("key", ["sites", "model.placement.file"])
def test_a_mangled_list_gives_a_scenario_or_a_clear_error(tmp_path, key):
    rng, outcomes = random.Random(key), Counter()
    for number in range(400):
        text = rng.choice(SEEDS)
        for _ in range(rng.randint(1, 4)):
            at = rng.randrange(len(text))
            text = text[:at] + rng.choice(PIECES) + text[at + rng.choice((0, 0, 1, 5)) :]
        (path := tmp_path / f"{number}.csv").write_bytes(text.encode())
        try:
            build_scenario({"model": {"centre_deg": [45, 9]}} if key != "sites" else {}, {key: str(path)})
            outcomes["read"] += 1
        except InputError as error:
            assert len(str(error)) < 1500
            outcomes["refused"] += 1
    assert min(outcomes["read"], outcomes["refused"]) > 40
