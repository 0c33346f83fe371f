"""The words that head dates, codes and units in people's tables. Names are in the form that `simplify` gives."""

import re

YEARS = frozenset({"year", "yr", "years", "jahr", "annee", "année", "año", "ano", "anno"})
PARTS = dict.fromkeys(("quarter", "qtr", "quartal", "trimestre"), "Q") | dict.fromkeys(("month", "monat", "mois"), "M")
SHORT_PARTS = (
    dict.fromkeys(("q", "qr", "qrt", "qrtr", "quart", "quarters", "trim"), "Q")
    | dict.fromkeys(("m", "mo", "mon", "mth", "mm", "months", "mes"), "M")
    | dict.fromkeys(("period", "per", ""), ":")
)
"""Names that may as well be a series', so that the cells must show a quarter or a month."""
DATES = frozenset({"date", "dates", "datum", "observationdate", "sasdate", "yearquarter", "yq", *YEARS, *PARTS})
PERIODS = frozenset({"time", "timeline", "timeperiod", "period", "refdate", "referenceperiod", "zeit"})
COUNTERS = PERIODS | {"", "obs", "t", "index"}
"""Names of a column that may hold dates, or just count the rows."""
IDENTIFIERS = frozenset({"cdid", "seriesid", "seriescode", "serieskey", "code", "id", "mnemonic", "ticker", "name"})
"""Heads of a row that has a short name for each series."""
TRANSFORMATIONS = frozenset({"transform", "transformation", "transformations", "tcode", "tcodes"})
WHOLE_YEARS = re.compile(
    r"(ann|annual|year|yearly)?(av[eg]?|average|mean|total|sum)?(?<=.)|m13|q05|jahr(esdurchschnitt)?|insgesamt"
)
"""Heads of a column that sums up the months or quarters beside it."""
HALF_YEARS = re.compile(r"(half|h|s)0?[12]|(1st|2nd|first|second)half")

_DESCRIPTIONS = re.compile(
    r"(pre)?units?|unit(multiplier|ofmeasure)|multiplier|scale|currency|decimals|frequency|factors|base(year|period)|"
    r"source(datasetid)?|(last)?updated?|(release|publication)date|nextrelease|(important)?notes?|comment.*|category|"
    r"(series|data)?type|series(start|end)|collectionmonth|noobs|timeformatcode|geography|"
    r"einheit|dimension|dezimalstellen|basisjahr|quelle.*|kommentar.*|kategorie|standvom|formatderzeitangabe"
)
_UNIT = re.compile(
    r"[(\[].*|.*(%|\d ?= ?100).*|(.*[^\w])?([$€£¥]\w{0,3}|per ?cent(age)?|pct|prozent|(bi|mi|tri)llions?|thousands?|"
    r"bn|bil|mn|mil|mio|mrd|dollars?|euros?|pounds|usd|eur|gbp|persons|saar|annual rate|per annum)([^\w].*)?|"
    r"(in )?(index|levels?|logs?|ratio|units?|number|points|pp|bps?|n?sa|p\.a\.)",
    re.IGNORECASE | re.DOTALL,
)


def describes_series(label: str) -> bool:
    """Whether it heads a row that tells something about each series, and does not name it."""
    return label in TRANSFORMATIONS or bool(_DESCRIPTIONS.fullmatch(label))


def is_unit(text: str) -> bool:
    return len(text) < 80 and bool(_UNIT.fullmatch(text))
