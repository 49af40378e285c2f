"""What exports call their columns."""

import re

_DATES = {
    "date", "dates", "datetime", "day", "time", "timestamp", "data", "dato", "datum", "fecha",
    "tarih", "дата", "日期", "日付", "날짜", "일자",
}  # fmt: skip
# With one of these, a date is not that on which the price was made.
_OTHER_DATES = {"delivery", "expiration", "expiry", "maturity", "payment", "settle", "settlement"}
_TIMES = {"time", "hora", "heure", "ora", "uhrzeit", "zeit", "время", "时间", "時刻"}
# From the plainest to the least plain.
_CLOSES = (
    {
        "close", "closing", "chiusura", "cierre", "clôture", "cloture", "fechamento", "kapanış",
        "schluss", "schlusskurs", "slot", "slotkoers", "stängning", "zamknięcie", "zamkniecie",
        "закрытие", "收盘", "收盘价", "收盤價", "終値", "종가",
    },
    {
        "last", "settle", "settlement", "dernier", "letzter", "ultimo", "último", "zuletzt",
        "ostatnio",
    },
    {"price", "cours", "kurs", "precio", "preço", "prezzo", "цена"},
)  # fmt: skip
_ADJUSTED = {"adj", "adjusted"}
# A name with one of these is of something else than the day's close.
_OTHER = {
    "ask", "average", "avg", "bid", "change", "chg", "date", "high", "low", "open", "opening",
    "pre", "prev", "previous", "prior", "quantity", "return", "size", "time", "volume",
}  # fmt: skip
# "Time to expiry" and "time value" are no times of day.
_NOT_CLOCKS = {"date", "left", "remaining", "to", "value"}
_AMOUNTS = {
    "dividend", "dividends", "gains", "interest", "openint", "quantity", "size", "splits", "trades",
    "turnover", "vol", "volume", "volumen", "umsatz", "объем", "объём", "成交量", "出来高",
    "거래량",
}  # fmt: skip


def _words(name: str) -> list[str]:
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def names_a_date(name: str) -> bool:
    return not _DATES.isdisjoint(_words(name))


def names_another_date(name: str) -> bool:
    return not _OTHER_DATES.isdisjoint(_words(name))


def names_a_time(name: str) -> bool:
    return not _TIMES.isdisjoint(_words(name)) and _NOT_CLOCKS.isdisjoint(_words(name))


def names_an_amount(name: str) -> bool:
    """Whether a column holds volumes, dividends or the like, for which zero is ordinary."""
    return not _AMOUNTS.isdisjoint(_words(name))


def rank_as_close(name: str) -> int | None:
    """How plainly a column is named as the close: 0 is the plainest, and None not at all."""
    found = set(_words(name))
    if "%" in name or found & _OTHER:
        return None
    for rank, known in enumerate(_CLOSES):
        # "Price" must stand alone, or beside a currency, as there are prices of many things.
        if found & known and (rank < 2 or all(len(word) <= 3 for word in found - known)):
            return 2 * rank + bool(found & _ADJUSTED)
    return None
