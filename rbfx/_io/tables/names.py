"""What a column's name says about its role."""

import re
import unicodedata

_KINDS = {
    "longitude": r"lon|long|lng|longitude|longitud|länge|laenge|lond|dlon",
    "latitude": r"lat|latitude|latitud|breite|latd|dlat",
    "east": r"x|e|east|easting|eastings|rechtswert|ostwert|utmx|utme|xutm|xcoord|xpos|xloc",
    "north": r"y|n|north|northing|northings|hochwert|nordwert|utmy|utmn|yutm|ycoord|ypos|yloc",
    "date": r"date|datum|datetime|timestamp|day|month|year|yyyy(mm(dd(hh(mm)?)?)?)?|ymd|fecha",
    "clock": r"time|zeit|uhrzeit|heure|hora|hour|hr|hhmm(ss)?|utc|t",
    "id": r"id|ids|fid|oid|gid|uid|objectid|identifier|code|name|label|desc|description",
    "number": r"#|p|pt|pnt|point|no|nr|num|number|index|idx|row|record|sample|station|site"
    r"|well|hole",
}
EAST = ("longitude", "east")
NORTH = ("latitude", "north")
_PATTERNS = {kind: re.compile(words) for kind, words in _KINDS.items()}
# Words that only qualify a name, as in "decimal latitude" or "x_coord_m".
_FILLER = re.compile(
    r"coord\w*|utm\d*|wgs\d*|nad\d*|deg\w*|dd|dec|decimal|m|km|ft|pos\w*|loc\w*|gps|geo|point|mess"
    r"|station|site|sample|obs|start|local|of"
)
_QUANTITIES = re.compile(
    r"z|value|depth|height|elevation|altitude|distance|temp\w*|pressure|rain\w*|speed|velocity"
    r"|density|volume|mass|energy|frequency|wavelength|voltage|current|force|level|conc\w*"
)


def as_typed(name: str) -> str:
    """Under an ASCII locale, Python hands over the bytes of a UTF-8 argument as surrogates."""
    return name.encode("utf-8", "surrogateescape").decode("utf-8", "replace")


def name_key(name: str) -> str:
    """A name without its letter case, padding, and the apostrophe that keeps it text."""
    name = as_typed(name)
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split()).removeprefix("'")


def without_unit(name: str) -> str:
    """A name without a unit in brackets at its end."""
    return re.sub(r" ?[(\[][^(\[]*[)\]]$", "", name) or name


def _words(name: str) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", without_unit(name))
    return re.findall(r"#|[^\W_]+", name_key(spaced))


def kind_of(name: str) -> str | None:
    """One of the keys of `_KINDS`, if the name says so."""
    words = _words(name)
    if len(words) > 1 and re.fullmatch(r"id|no|nr|code|name|#", words[-1]):
        return "id"
    words = [word for word in words if not _FILLER.fullmatch(word)] or words[-1:]
    if len(words) == 2 and words[0][:3] in ("lon", "lat") and words[1] in tuple("enxy"):
        words = words[:1]
    return next((k for k, p in _PATTERNS.items() if p.fullmatch("".join(words))), None)


def is_direction(name: str) -> bool:
    """Whether a name is that of a compass direction, as wind_direction_deg and WindDir are."""
    words = [word for word in _words(name) if not re.fullmatch(r"deg\w*|true|avg|mean|\d+m", word)]
    last = r"(wind|w)?dir(ection)?|wd|azimuth|bearing|heading|aspect|windrichtung"
    return bool(words and re.fullmatch(last, words[-1]))


def is_known(name: str) -> bool:
    """Whether a name is that of a role or of a common quantity."""
    return bool(kind_of(name) or _QUANTITIES.fullmatch(name_key(without_unit(name))))


def is_title(words: list[str]) -> bool:
    """Whether a comment reads as a phrase, such as "Shiptrack bathymetry survey", not as names."""
    plain = all(word.isalpha() and len(word) > 1 for word in words)
    return plain and words[0].istitle() and 2 * sum(map(is_known, words)) < len(words)
