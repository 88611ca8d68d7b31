"""Site lists as spreadsheets and GIS programs save them."""

import json

import pytest
from pyproj import Transformer

from vhetnet.common.errors import InputError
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
        return read_sites(tmp_path / "sites.csv")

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


SAVED = {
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
        ("x,5027000,445000,25", "Convert a national grid or UTM"),
        ("x,95,-175.7,25", "the latitude is 95"),
        ("x,45°61',-75.7,25", "minutes and seconds lie under 60"),
        ("x,45.4,-75.7,-3", "height_m: give a number above 0 up to"),
        ("x,45.4,-75.7,3 floors", "write a number, in m, ft, km"),
        ("old mill,45.4,-75.7,25", "also the name in line 3"),
        ('x,45.4,-75.7,25,"unclosed\ny,45.4,-75.7,25', "a quote opens here"),
    ],
)
def test_a_bad_row_is_named_by_its_line(read, row, problem):
    with pytest.raises(InputError, match=rf"sites\.csv, line 6: .*{problem}"):
        read(f"Our sites\n{PLAIN}\n{row}\n")


@pytest.mark.parametrize(
    "content, problem",
    [
        ("a,45.4,-75.7,25\n", "no header with a latitude and a longitude"),
        ("name,lat,lon\n", "lists no place"),
        ("lat,lon,height,Height (ft)\n1,2,3,4", "both give height_m"),
        (b"PK\x03\x04xl/workbook", "is a workbook"),
        (geojson()[:-9], "not valid GeoJSON"),
        (geojson().replace('"Point"', '"LineString"'), "feature 1: this is no Point"),
        (geojson(crs={"properties": {"name": "mars"}}), "unknown system 'mars'"),
    ],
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
    assert read(TOWN + "haps,45.9,-75.7\n").warnings == []
    assert read("lat,lon\n-16.8,179.999\n-16.8,-179.997\n-16.805,180\n").warnings == []


def test_a_mast_whose_name_starts_with_haps_is_no_platform(tmp_path):
    path = tmp_path / "sites.csv"
    path.write_text("name,lat,lon,height\nHapsburg Road,45.4,-75.7,30\nHAPS,45.4,-75.7,20000\nhaps-2,45.41,-75.7,\n")
    assert [station.kind for station in build_scenario({"sites": str(path)}).stations] == ["macro", "haps", "haps"]
