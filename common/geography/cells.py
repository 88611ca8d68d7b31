"""The headings and the cells of a list of places, as people and spreadsheets write them."""

import math
import re
import unicodedata
from collections.abc import Callable, Mapping
from typing import NamedTuple

_SPELLINGS = {
    "name": ("name", "sitename", "site", "stationname", "station", "username", "user", "label", "title"),
    "id": ("id", "siteid", "stationid", "cellid", "cellname", "cell", "userid", "code", "sitecode"),
    "latitude": ("latitude", "lat", "y"),
    "longitude": ("longitude", "lon", "long", "lng", "x"),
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
}
"""The headings of each column, the most telling first."""
_FILLERS = frozenset((
    "site", "station", "antenna", "ant", "mast", "tower", "tx", "transmit", "total", "max", "number", "num", "no", "n",
    "of", "in", "count", "size", "above", "ground", "agl", "gps", "wgs", "84", "decimal", "dd", "dms", "e",
))  # fmt: skip
_Conversion = Callable[[float], float]
_ANGLES: dict[str, _Conversion] = dict.fromkeys(("°", "deg", "degree", "degrees"), float)
UNITS: dict[str, dict[str, _Conversion]] = {
    "height_m": dict.fromkeys(("m", "metre", "metres", "meter", "meters"), float)
    | dict.fromkeys(("ft", "feet"), lambda feet: feet * 0.3048)
    | {"km": lambda km: km * 1000},
    "power_dbm": dict.fromkeys(("w", "watt", "watts"), lambda watts: 10 * math.log10(watts) + 30)
    | {"dbm": float, "dbw": lambda dbw: dbw + 30, "mw": lambda milliwatts: 10 * math.log10(milliwatts)},
    **dict.fromkeys(("latitude", "longitude", "bearing_deg", "tilt_deg"), _ANGLES),
}
"""For each column, the units that its heading or its cells may state, with the way to the scenario's unit."""
_NOTHING = frozenset(("", "-", "--", "—", "n/a", "#n/a", "na", "nan", "null", "none"))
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


def heading_words(text: str) -> list[str]:
    """`TxPower (dBm)` has the words tx, power and dbm."""
    return [
        word.lower() for word in re.findall(r"d[Bb][mW]?|mW|[A-Z]+(?![a-z])|[A-Z]?[a-z]+|\d+|[^\W\d_]+|°", plain(text))
    ]


def heading_of(text: str) -> Heading | None:
    """The meaning of a heading such as `Antenna height (ft)`, or None for a column that is not read."""
    words = heading_words(text)
    for key, spellings in _SPELLINGS.items():
        units = [word for word in words if word in UNITS.get(key, ())]
        rest = [word for word in words if word not in units]
        for spelled in ("".join(rest), "".join(word for word in rest if word not in _FILLERS)):
            if spelled in spellings:
                return Heading(key, units[-1] if units else "", spellings.index(spelled))
    return None


def resembled_key(text: str) -> str | None:
    """The quantity that a heading which is not read seems to speak of, as `Hieght` or `Electrical tilt` do."""
    from difflib import get_close_matches

    keys = {spelling: key for key in (*UNITS, "antennas", "sectors") for spelling in _SPELLINGS[key][:2]}
    words = [word for word in heading_words(text) if word not in ("antenna", "sector")]
    close = (spelling for word in words for spelling in get_close_matches(word, keys, 1, 0.8) if spelling[0] == word[0])
    return next((keys[spelling] for spelling in close), None)


def is_blank(cell: str) -> bool:
    return cell.lower() in _NOTHING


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
    problem = "write a number" + (f", in {', '.join(unit for unit in units if len(unit) < 4)}" if units else "")
    if match is None or (unit and unit not in units):
        raise ValueError(problem)
    digits, grouping = match[1].strip(), "." if decimal_mark == "," else ","
    if re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}([{grouping}' ]\d{{3}})+([{decimal_mark}]\d*)?", digits):
        digits = re.sub(f"[{grouping}' ]", "", digits)
    try:
        return units.get(unit, float)(float(digits.replace(",", ".")))
    except ValueError:
        raise ValueError(problem) from None


def switch(cell: str) -> bool:
    if cell.lower() not in _SWITCH:
        raise ValueError("write yes or no")
    return _SWITCH[cell.lower()]
