"""The usual names of columns, and finding a column by name."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from functools import lru_cache

from bayes_stlcm.data.names import key, listing, matching, split_unit
from bayes_stlcm.errors import InputError
from bayes_stlcm.readers.options import flag

# Within a role, an earlier name wins. Names are compared by `key`.
_NAMES = {
    "station": "station stationid stationcode idstation codestation site siteid sitecode stationnumber stationno "
    "stationsid stid stn stnid staid sensor sensorid idsensore device deviceid monitor monitorid locationid "
    "airqualitystation eoicode stazione idstazione codicestazione estacion estacao stationname sitename location "
    "well wellid samplingpoint code id name stationsname stationsnummer stationscode messstelle poste "
    "gaugeid gageid gaugeno gaugename borehole locatie meetpunt estacio sensore capteur stacja stacji climateid wmoid",
    "region": "state statefips county countyfips provincia province municipio municipality country network region",
    "x": "x easting eastings east xcoord coordx xcoordinate utmx xutm utme utmeast utmeasting utmest xm xkm xloc "
    "xlocation rechtswert",
    "y": "y northing northings north ycoord coordy ycoordinate utmy yutm utmn utmnorth utmnorthing utmnord ym ykm "
    "yloc ylocation hochwert",
    "lon": "lon longitude long lng londeg londd longitudedeg decimallongitude sitelongitude stationlongitude "
    "stationlon longitudine longitud lange laenge geolaenge langengrad lengtegraad λ",
    "lat": "lat latitude latdeg latdd latitudedeg decimallatitude sitelatitude stationlatitude stationlat "
    "latitudine latitud breite geobreite breitengrad breedtegraad φ",
    "time": "time datetime timestamp date datelocal timelocal localtime dateutc timeutc datetimeutc datetimelocal "
    "validtime obstime obsdate sampledate datum messdatum zeit zeitpunkt uhrzeit data dataora fecha fechahora "
    "yearmonth yyyymm yyyymmdd yyyymmddhh aaaammjj aaaammjjhh",
    "index": "t timestep step period timeindex epoch tempo days hours weeks months years",
    "year": "year yr yyyy yy anno jahr annee ano",
    "month": "month mon mo mese monat mois mes",
    "day": "day dd dy dayofmonth giorno tag jour dia",
    "yearday": "doy dayofyear yday jday julianday julian",
    "week": "week wk isoweek weekofyear settimana woche kw semaine semana",
    "hour": "hour hr hh hhmm hourofday timeofday ora stunde heure hora tid uur",
    "minute": "minute minutes minuto mi",
    "second": "second seconds sec ss",
    "zone": "tz timezone utcoffset gmtoffset zeitzone",
    "variable": "variable variablename var parameter parametername param pollutant airpollutant component species "
    "element analyte indicator quantity variabile parametro inquinante komponente schadstoff polluant contaminante",
    "quantity": "characteristic determinand constituent substance chemical compound contaminant poluente parametre "
    "magnitud messgrosse grandezza tiposensore sensortype observedproperty measurand",
    "aspect": "fraction statistic statisticalbase aggtype aggregation averagingtime averagingperiod duration "
    "medium media matrix",
    "value": "value values val concentration conc measurement samplemeasurement result reading observation obs "
    "observed obsvalue datavalue arithmeticmean valore wert messwert valeur valor resultat resultado waarde",
    "unit": "unit units uom unitofmeasurement unitsofmeasure unitamisura unitadimisura einheit unite unidad "
    "unidades unidade unita eenheid",
    "limit": "detectionlimit lod mdl dl limitdetection detectionquantitationlimit reportinglimit rl loq mrl pql "
    "quantitationlimit quantificationlimit nachweisgrenze bestimmungsgrenze limitedetection "
    "limitequantification limit",
    "attribute": "altitude alt elevation elev altitudem elevationm elevm altm quota altitudine altitud hohe hoehe",
    "bookkeeping": "index row rowid rownumber record fid objectid poc weekday dayofweek dow quarter validity "
    "verification valid quality status stato flag flags qc qa",
}
_NAMES["quantity"] = f"{_NAMES['variable']} {_NAMES['quantity']}"
NAMES = {role: tuple(names.split()) for role, names in _NAMES.items()}
KNOWN = frozenset(name for role, names in NAMES.items() if role not in ("region", "limit", "aspect") for name in names)
# Molybdenum, dysprosium, humidité relative, suspended solids and wind direction share names with parts of a date.
ALSO_MEASURED = ("mo", "dy", "hr", "ss", "dd", "data")

# Words that may stand around a usual name without changing its role: "MonitoringLocationIdentifier", "dec_lat_va".
_CODE = "id code cd cod codigo codice codi kod identifier no nr num number numero nummer notation ref abbr "
_NAME = "name nm nom nome nombre naam libelle mnemo label description desc text of de del di du la "
_RESULT = "result measure measured measurement mesure medida sample activity lab reported "
_PLACE = "station site well location sample sampling point monitoring measure dec decimal deg degrees dd va geo geogr "
_PLACE += "gps coord coords coordinate coordinates coordenada coordonnee coordinaat coordinata koordinate "
_PLACE += "wgs wgs84 etrs89 nad83 84 "
_PADDING = {
    "station": _CODE + _NAME + "monitoring air quality eoi local sample aqs",
    "region": _CODE,
    "x": _PLACE + "utm",
    "y": _PLACE + "utm",
    "lon": _PLACE + "east e x d",
    "lat": _PLACE + "north n y d",
    "hour": "utc gmt local lst start begin beginning ending of de obs",
    "zone": _CODE + "activity start",
    "quantity": _NAME + _CODE + "air",
    "aspect": _NAME + _CODE + _RESULT + "type",
    "value": "result measure measured sample reported numeric final va",
    "unit": _NAME + _CODE + _RESULT + "value concentration determinand parameter symbole",
    "limit": _RESULT + "value method of de va",
}
OF_REPEATS = re.compile(r"replic|duplic|repeat|^(?:rep|poc|run)\d*$|sample(?:id|no|num|code|$)|activityid|^lab|analys")
"""Found in the key of a column in which true repeats may differ."""
_FLAG = re.compile(r"(?:^|[\W_])(?:flags?|qc|qa|status|validity|quality)(?: #\d+)?$|^(?:flag|qc)[\W_]", re.IGNORECASE)
# Searched for in a header's words.
_CODE_WORDS = re.compile(r"\b(?:code|id|identifier|codigo|codice|method|attributes|qualifier|[mqs]?flags?)\b|^id\d")
_ALSO_SUBSTANCES = re.compile(r"\b(?:cd|cod)\b|^cod\d")  # cadmium, and chemical oxygen demand
_NO_MEASUREMENT = re.compile(
    r"\b(?:aqi|caqi|daqi|aqhi|hmdx|"
    r"humidex|wind chill|heat index|deg(?:ree)? days|(?:start|end|stop) (?:hour|time)|^period \w+|"
    r"uncertainty|precision|completeness|capture|version|serial)\b|^(?:qn|qb)(?:\b|\d)|\bair quality index\b|"
    r"\b(?:obs|observations?|samples?|records?|valid|hours?|days?|data) (?:count|percent|pct|coverage)\b|"
    r"^(?:n|no|num|number|count)(?: of)? ?(?:obs|observations|samples|records|valid|values|hours)\b|"
    r"\b(?:percent|pct) (?:complete|valid|coverage)\b|\b(?:max|min) (?:hour|time)\b|\b(?:quality|qc|qa) level\b"
)


def _unaccented(text: str) -> str:
    if text.isascii():
        return text
    return "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))


def fold(text: str) -> str:
    """Lower case without accents."""
    return _unaccented(text.lower())


@lru_cache(maxsize=4096)
def words(header: str) -> tuple[str, ...]:
    """The words of a header without its unit, in lower case: "SiteID" and "site_id" give the same."""
    plain = _unaccented(split_unit(header)[0])
    return tuple(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", plain).casefold()))


@lru_cache(maxsize=65536)
def _rank(header: str, role: str) -> tuple[int, int] | None:
    """How likely ``header`` is to have ``role``: exact names come before padded ones."""
    names, padding = NAMES[role], _PADDING.get(role, "").split()
    if key(header) in names:
        return 0, names.index(key(header))
    if not padding or len(header) > 80:
        return None
    # Letter case may have been lost, so the padding is peeled off the ends of the run-together name.
    pad = f"(?:{'|'.join(sorted(set(padding), key=len, reverse=True))})*"
    long = "|".join(name for name in names if len(name) > 3 and name not in padding)
    core = "".join(word for word in words(header) if word not in padding)
    if core not in names and not (long and re.fullmatch(f"{pad}(?:{long}){pad}", key(header)[:60])):
        return None
    # A station is better known by its code, and a variable by its name.
    is_name = bool(re.search("name|nom|nm$|label|desc", key(header)))
    is_code = not is_name and bool(set(words(header)) & set(_CODE.split()))
    return 1, (is_name - is_code) * (1 if role == "station" else -1)


def having_role(columns: Iterable[str], role: str) -> list[str]:
    """The columns with a usual name for ``role``, the likeliest first."""
    ranks = {column: rank for column in columns if (rank := _rank(column, role))}
    return sorted(ranks, key=ranks.__getitem__)


def usual(columns: Iterable[str], role: str) -> str | None:
    """The likeliest column for ``role``, if any."""
    return next(iter(having_role(columns, role)), None)


def role_of(header: str, *roles: str) -> str | None:
    """The first of ``roles`` for which ``header`` is a usual name."""
    return next((role for role in roles if _rank(header, role)), None)


def named(name: str, columns: Sequence[str], option: str) -> str:
    """The column that ``option`` names."""
    found = matching(name, columns)
    if found is None:
        raise InputError(f"{flag(option)} names {name!r}, which the table lacks. It has: {listing(columns, 30)}.")
    return found


def is_bookkeeping(header: str) -> bool:
    """Whether a column is a row counter, a quality flag, a code or part of a date or place, and so no variable."""
    roles = ("bookkeeping", "station", "time", "year", "month", "day", "yearday", "week", "hour", "minute", "second")
    usual_name = any(key(header) in NAMES[role] for role in roles) and key(header) not in ALSO_MEASURED
    return usual_name or bool(re.fullmatch(r"unnamed\d+", key(header)) or _FLAG.search(header))


def describes_measurements(header: str, columns: Sequence[str], *, whole: bool, steady: bool) -> bool:
    """Whether a column is a code, a count, a quality level or a derived index, by its name and its content.

    Codes and counts are ``whole`` numbers. A name that a substance shares needs ``steady`` ones, which seldom change.
    """
    parts = words(header)
    phrase = " ".join(parts)
    if _NO_MEASUREMENT.search(phrase):
        return True
    if not whole:
        return False
    if _ALSO_SUBSTANCES.search(phrase) and steady and len(parts) > 1 and not split_unit(header)[1]:
        return True
    count = parts[-1:] in (("count",), ("n",), ("nobs",)) and "".join(parts[:-1]) in map(key, columns)
    identifier = re.fullmatch(r"(?!hum|ac|lip|sol|flu)[a-z]{2,3}id", key(header))
    return bool(count or identifier or _CODE_WORDS.search(phrase) or role_of(header, "region", "zone"))
