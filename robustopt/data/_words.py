"""What a column's name says about it. Each name is matched as its `key`: lower-case letters and digits."""

from __future__ import annotations

import re

DATES = frozenset(
    re.findall(
        r"\w+",
        "date dates datetime timestamp datum fecha data dato caldt tradedate pricedate observationdate "
        "asofdate yyyymm yyyymmdd dtyyyymmdd дата 日付 日期",
    )
)
# These may also hold counts, such as a week's number.
PERIODS = frozenset({"time", "period", "day", "week", "month", "quarter", "year", "jahr", "monat"})
COUNTERS = re.compile(r"|unnamed\d+|index|id|n|no|nr|obs|row|t|scenario|sample")
ROW_NUMBERS = re.compile(rf"{COUNTERS.pattern}|(row|line|record|serial|sr?|lfd)?(id|no|nr|num|number)|seq|idx|level0")

# The parts of a date: their names, and their least and greatest values.
_CALENDAR = {
    "year": (r"(fiscal|calendar|iso)?year|yr|jahr|annee|ano|anno", 1800, 2200),
    "quarter": (r"quarter|qtr|quartal", 1, 4),
    "month": (r"month(ofyear|no|num|number)?|monat|mois|mes", 1, 12),
    "week": (r"(iso|calendar)?week(ofyear|no|num|number)?|wk|kw|woche", 0, 53),
    "day": (r"day(ofmonth)?|tag|jour|dia", 1, 31),
    "weekday": (r"weekday|dayofweek|dow|wday|wochentag", 0, 7),
    "hour": (r"hour|hr|stunde", 0, 24),
}
CALENDAR_RANGES = {part: (low, high) for part, (_, low, high) in _CALENDAR.items()}
_CALENDAR_NAMES = re.compile("|".join(f"(?P<{part}>{names})" for part, (names, _, _) in _CALENDAR.items()))

_SUFFIX = r"(id|no|nr|nbr|num|number|code|name)?"
ASSETS = re.compile(rf"(ticker|symbol|permno|isin|asset|cusip|sedol|gvkey|security|instrument){_SUFFIX}")
PRODUCTS = re.compile(rf"(product|item|sku|article|artikel|produkt|produit|producto|upc|ean|stockcode){_SUFFIX}")
PLACES = re.compile(
    rf"(store|shop|branch|outlet|location|site|warehouse|region|country|filiale|dept|department|series){_SUFFIX}"
    r"|uniqueid"
)
# These tell one sale from another, and not one series from another.
RECEIPTS = re.compile(r"(order|invoice|transaction|receipt|ticket|customer|sale)(id|no|nr|nbr|num|number)|invoice")

# Each in order of preference.
QUANTITIES = (
    re.compile(r"(sales|order|ordered|total)?(quantity|qty|units|demand)(sold|ordered)?|sold|unitsales"),
    re.compile(r"menge|anzahl|absatz|quantite|cantidad"),
    re.compile(r"(daily|weekly|monthly)?sales|orders|ventes|ventas"),
)
RETURNS = (re.compile(r"(daily|weekly|monthly|total)?returns?|ret"),)
ADJUSTED = ("adjclose", "adjustedclose", "closeadj", "adjusted", "adjprice", "adjustedprice")
PRICES = (
    *ADJUSTED,
    *("close", "closelast", "closeprice", "closingprice", "pxlast", "price", "last", "lastprice", "nav"),
    *("schlusskurs", "schluss", "zuletzt", "kurs", "cloture", "dernier", "cierre", "ultimo", "chiusura"),
    *("fechamento", "zamkniecie", "slotkoers"),
)
_OTHER_FIELDS = re.compile(
    r"(adj|px|tick)?(open|high|low|vol|volume)(price)?|change|dividends?|stocksplits|capitalgains|openint|vwap"
    r"|erster|eroffnung|eroffn|hoch|tief|stuecke|volumen|ouverture|ouv|plushaut|plusbas|apertura|abertura"
    r"|maxim[oa]|minim[oa]|massimo|var|otwarcie|najwyzszy|najnizszy|wolumen"
)


def calendar_part(name: str) -> str | None:
    """Which part of a date the name stands for, such as "year"."""
    match = _CALENDAR_NAMES.fullmatch(name)
    return match.lastgroup if match else None


def is_identifier(name: str) -> bool:
    """Whether such a column says which series a row belongs to."""
    return any(names.fullmatch(name) for names in (ASSETS, PRODUCTS, PLACES))


def is_quantity(name: str) -> bool:
    return any(names.fullmatch(name) for names in QUANTITIES)


def is_field(name: str) -> bool:
    return name in PRICES or _OTHER_FIELDS.fullmatch(name) is not None
