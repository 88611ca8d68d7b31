"""The headings and the cells of a list of places, as people and spreadsheets write them."""

import math
import re
import unicodedata
from collections.abc import Callable, Mapping
from typing import NamedTuple

_SPELLINGS = {
    "name": ("name", "sitename", "site", "stationname", "station", "username", "user", "label", "title"),
    "id": ("id", "siteid", "stationid", "cellid", "cellname", "cell", "userid", "code", "sitecode"),
    "latitude": ("latitude", "lat", "y", "northing"),
    "longitude": ("longitude", "lon", "long", "lng", "x", "easting"),
    "coordinates": ("coordinates", "coords", "latlon", "latlng", "latlong", "latitudelongitude", "wkt", "geometry"),
    "height_m": ("height", "agl", "h"),
    "power_dbm": ("power", "pwr"),
    "antennas": ("antennas", "array", "elements"),
    "bearing_deg": ("bearing", "azimuth", "az"),
    "tilt_deg": ("tilt", "downtilt"),
    "sectors": ("sectors",),
    "kind": ("kind",),
    "enabled": ("enabled", "active"),
    "weight": ("weight", "population"),
    "frequency_mhz": ("frequency", "freq", "carrier", "carrierfrequency"),
    "band": ("band", "frequencyband"),
    "operator": ("operator", "mnc"),
    "technology": ("technology", "radio"),
}
"""The headings of each column, the most telling first. For any other heading, the user says what it holds."""
MEANINGS = {
    "name": "the name",
    "site": "the site that sectors share",
    "latitude": "the latitude, or a grid's northing",
    "longitude": "the longitude, or a grid's easting",
    "coordinates": "both coordinates",
    "height_m": "the antenna's height above the ground",
    "power_dbm": "the transmitter's power, without the antenna's gain",
    "antennas": "the number of antenna elements",
    "bearing_deg": "the bearing from north",
    "tilt_deg": "the whole tilt below the horizontal",
    "sectors": "the number of sectors",
    "kind": "macro or haps",
    "enabled": "whether the site works",
    "weight": "the number of people",
    "frequency_mhz": "the carrier",
    "band": "the band",
    "operator": "the operator",
    "technology": "the technology",
}
_ABOVE_THE_SEA = frozenset(("amsl", "asl", "msl", "sea", "altitude", "elevation"))
_FILLERS = frozenset((
    "site", "station", "antenna", "ant", "mast", "tower", "tx", "transmit", "total", "max", "number", "num", "no", "n",
    "of", "in", "count", "size", "above", "ground", "agl", "gps", "wgs", "84", "decimal", "dd", "dms", "e",
))  # fmt: skip
_Conversion = Callable[[float], float]
_ANGLES: dict[str, _Conversion] = dict.fromkeys(("°", "deg", "degree", "degrees"), float)
_FREQUENCIES: dict[str, _Conversion] = {
    "mhz": float, "ghz": lambda ghz: ghz * 1e3, "khz": lambda khz: khz / 1e3, "hz": lambda hz: hz / 1e6,
}  # fmt: skip
UNITS: dict[str, dict[str, _Conversion]] = {
    "height_m": dict.fromkeys(("m", "metre", "metres", "meter", "meters"), float)
    | dict.fromkeys(("ft", "feet"), lambda feet: feet * 0.3048)
    | {"km": lambda km: km * 1000},
    "power_dbm": dict.fromkeys(("w", "watt", "watts"), lambda watts: 10 * math.log10(watts) + 30)
    | {"dbm": float, "dbw": lambda dbw: dbw + 30, "mw": lambda milliwatts: 10 * math.log10(milliwatts)},
    "frequency_mhz": _FREQUENCIES,
    "band": _FREQUENCIES,
    **dict.fromkeys(("latitude", "longitude", "bearing_deg", "tilt_deg"), _ANGLES),
}
"""For each column, the units that its heading or its cells may state, with the way to the scenario's unit."""
_UNITS_IN_WORDS = {"height_m": ", in m, ft or km", "power_dbm": ", in dBm, dBW, W or mW"}
_UNITS_IN_WORDS |= dict.fromkeys(("bearing_deg", "tilt_deg"), ", in degrees")
_NO_NAME = frozenset(("", "-", "--", "—", "n/a", "#n/a"))
_NOTHING = _NO_NAME | {"na", "nan", "null", "none"}
_SWITCH = dict.fromkeys(("true", "yes", "y", "on", "1"), True) | dict.fromkeys(("false", "no", "n", "off", "0"), False)
_PLAIN = str.maketrans({"−": "-", "–": "-", "º": "°", "˚": "°", "′": "'", "’": "'", "″": '"', "”": '"', "\u200b": None})
_DECIMAL = r"(?:\d+(?:[.,]\d*)?|[.,]\d+)"
_COORDINATE = re.compile(
    rf"(?P<before>[NSEW])? *(?P<sign>[+-])? *(?P<degrees>{_DECIMAL}(?:E[+-]?\d+)?)"
    rf"(?:(?: *[°:] *| +)(?P<minutes>{_DECIMAL})(?:(?: *[':] *| +)(?P<seconds>{_DECIMAL}))?)? *(?:°|DEG|'|''|\")?"
    r" *(?P<after>[NSEW])?"
)


class Heading(NamedTuple):
    """What a column holds. Of two columns with one key, the lower `rank` is read."""

    key: str
    unit: str
    rank: int


def plain(text: str) -> str:
    """The text with typographic and full-width signs in their ASCII forms."""
    return unicodedata.normalize("NFKC", text.translate(_PLAIN)).strip()


def text_of(value: object) -> str:
    """A cell of any format, on one line. A workbook holds the whole number 7 as 7.0."""
    return " ".join(str(int(value) if isinstance(value, float) and value.is_integer() else value).split())


def folded(text: str) -> str:
    return " ".join(plain(text).casefold().split())


def comparable(cell: str) -> str | float:
    """The same for `796` and `796,0`, and for `LTE` and `lte`."""
    text = folded(cell)
    return float(text.replace(",", ".")) if re.fullmatch(r"-?\d{1,15}([.,]\d+)?", text) else text


def values_in(cell: str) -> set[str | float]:
    """The cell's value, and each of those that it lists, as `800/1800` and `LTE, UMTS` do."""
    return {comparable(part) for part in (cell, *re.split(r"[;/+|]|, |(?<!\d),", cell)) if part.strip() or not cell}


def heading_words(text: str) -> list[str]:
    """`TxPower (dBm)` has the words tx, power and dbm."""
    return [
        word.lower()
        for word in re.findall(r"d[Bb][mW]?|mW|[kKMG]?Hz|[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+|[^\W\d_]+|°", plain(text))
    ]


def heading_of(text: str) -> Heading | None:
    """The meaning of a heading such as `Antenna height (ft)`, or None for a column that is not read."""
    if re.search(r"\d[.,]\d", text):  # a row of data, such as {'lat': 50.61}
        return None
    words = heading_words(text)
    for key, spellings in _SPELLINGS.items():
        units = [word for word in words if word in UNITS.get(key, ())]
        rest = [word for word in words if word not in units]
        for spelled in ("".join(rest), "".join(word for word in rest if word not in _FILLERS)):
            if spelled in spellings:
                return Heading(key, units[-1] if units else "", spellings.index(spelled))
    return None


def unit_in(title: str, key: str) -> str:
    return next((word for word in reversed(heading_words(title)) if word in UNITS.get(key, ())), "")


def has_unit(title: str) -> bool:
    return any(unit_in(title, key) for key in UNITS)


def resembled_key(text: str) -> str | None:
    """The quantity that a heading which is not read seems to speak of, as `Hieght` or `ELECTTILT` do."""
    from difflib import get_close_matches

    quantities = "height_m", "power_dbm", "bearing_deg", "tilt_deg"
    keys = {spelling: key for key in quantities for spelling in _SPELLINGS[key][:2]}
    words = heading_words(text)
    if not _ABOVE_THE_SEA.isdisjoint(words):
        return None
    close = [spelling for word in words for spelling in get_close_matches(word, keys, 1, 0.8) if spelling[0] == word[0]]
    close += [spelling for word in words for spelling in keys if len(spelling) > 3 and word.endswith(spelling)]
    return keys[close[0]] if close else None


def is_blank(cell: str) -> bool:
    return cell.lower() in _NOTHING


def is_no_name(cell: str) -> bool:
    """A site may well be named NA."""
    return cell.lower() in _NO_NAME


def coordinate(cell: str) -> tuple[float, str]:
    """Degrees from `-11.58`, `11,58 W` or `11°34'48"W`, with the letter of the hemisphere if there is one."""
    match = _COORDINATE.fullmatch(plain(cell).upper().lstrip("'"))
    if match is None:
        raise ValueError("write decimal degrees, such as 48.1372, or degrees, minutes and seconds")
    degrees, minutes, seconds = (
        float((match[part] or "0").replace(",", ".")) for part in ("degrees", "minutes", "seconds")
    )
    if max(minutes, seconds) > 60 or (match["minutes"] and degrees % 1) or (match["seconds"] and minutes % 1):
        raise ValueError("minutes and seconds lie under 60, and only the last of the numbers may have decimals")
    letter = match["before"] or match["after"] or ""
    is_negative = match["sign"] == "-" or letter in ("S", "W")
    return (-1 if is_negative else 1) * (degrees + minutes / 60 + seconds / 3600), letter


def quantity(cell: str, heading: Heading, decimal_mark: str) -> float:
    """A number in the scenario's unit. The mark that the file's coordinates use for decimals tells 20,000 from 20."""
    units: Mapping[str, _Conversion] = UNITS.get(heading.key, {})
    match = re.fullmatch(r"'?([+-]?[\d.,][\d.,' ]*(?:e[+-]?\d+)?) *(\D*)", plain(cell).lower())
    unit = (match[2] if match else "") or heading.unit
    problem = "write a number" + _UNITS_IN_WORDS.get(heading.key, "")
    if match is None or (unit and unit not in units):
        raise ValueError(problem)
    digits, grouping = match[1].strip(), "." if decimal_mark == "," else ","
    if re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}([{grouping}' ]\d{{3}})+([{decimal_mark}]\d*)?", digits):
        digits = re.sub(f"[{grouping}' ]", "", digits)
    try:
        number = units.get(unit, float)(float(digits.replace(",", ".")))
    except ValueError:
        raise ValueError(problem) from None
    if not math.isfinite(number):
        raise ValueError(problem)
    return number


def grid_coordinate(cell: str, decimal_mark: str) -> float:
    """An easting or a northing. It has five digits or more, so 5.607.123 and 514,860 are whole numbers."""
    if re.fullmatch(r"-?\d{1,3}([.,]\d{3})+", cell) and len(set(re.findall("[.,]", cell))) == 1:
        return float(re.sub("[.,]", "", cell))
    return quantity(cell, Heading("grid", "", 0), decimal_mark)


def megahertz(cell: str, heading: Heading) -> float | None:
    """A carrier, or None for a band's number or name. Without a unit, only one reading lies among the mobile bands."""
    has_own_unit = bool(heading.unit) or cell.lower().endswith("hz")
    may_be_a_bands_number = heading.key == "band" and cell.isdigit()
    for mark in ".,":
        try:
            number = quantity(cell, heading, mark)
        except ValueError:
            continue
        factors = (1,) if has_own_unit or may_be_a_bands_number else (1, 1e3, 1e-3, 1e-6)
        if readings := [number * factor for factor in factors if 300 <= number * factor < 100_000]:
            return readings[0]
    return None


def switch(cell: str) -> bool:
    if cell.lower() not in _SWITCH:
        raise ValueError("write yes or no")
    return _SWITCH[cell.lower()]
