"""Longitudes and latitudes in degrees, minutes and seconds, or with a hemisphere's letter."""

import re

_PART = r"(\d{1,3}(?:[.,]\d+)?)"
_ANGLE = re.compile(
    rf"([NSEW+\-−]?) ?{_PART} ?([°º˚d]|deg)?"
    rf"(?:(?(3) ?|[ :-]){_PART} ?(['′’´m])?"
    rf"(?:(?(5) ?|[ :-]){_PART} ?(?:[\"″”]|''|′′|’’|(?<=\d)s(?=.))?)?)?"
    r" ?([NSEW]?)",
    re.I,
)


def parse_angle(cell: str, sure: bool = False) -> float | None:
    """Decimal degrees. Unless one is `sure` of an angle, it needs a degree sign or a letter."""
    if not (match := _ANGLE.fullmatch(cell)):
        return None
    before, degrees, sign, minutes, mark, seconds, after = match.groups()
    letter = (before + after).lstrip("+-−").upper()
    if (before and after) or not (sure or letter or (sign and (sign != "d" or minutes))):
        return None
    if sign == "d" and mark == "m" and after == "s":  # As in 3d12m05s.
        letter = ""
    texts = [part for part in (degrees, minutes, seconds) if part]
    parts = [float(part.replace(",", ".")) for part in texts]
    if not all(map(str.isdecimal, texts[:-1])) or max(parts[1:], default=0) > 60:
        return None
    angle = (parts[0] * 3600 + sum(p * s for p, s in zip(parts[1:], (60, 1), strict=False))) / 3600
    angle = parts[0] if len(parts) == 1 else angle
    if angle > (90 if letter in ("N", "S") else 360):
        return None
    return -angle if letter in ("S", "W") or before in ("-", "−") else angle


def hemisphere(cell: str) -> str:
    """ "NS" or "EW" for an angle with such a letter, and else nothing."""
    letters = {cell[:1].upper(), cell[-1:].upper()}
    return "NS" if letters & set("NS") else "EW" if letters & set("EW") else ""
