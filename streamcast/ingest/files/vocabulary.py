"""What a column's name says about it, in the languages that SCADA exports come in."""

import re
import unicodedata


def _any_of(words: str, parts: str = "") -> re.Pattern[str]:
    """Matches any of `words` where it stands alone, and any of `parts` anywhere."""
    return re.compile("|".join([rf"\b{word}\b" for word in words.split()] + parts.split()))


_TIME = _any_of(
    "t ts dt day tag data hora ora tid dato epoch unix mtu period",
    "time date datum zeit fecha heure stamp tijd czas 时间 日期 время дата",
)
_START = _any_of("from von ab desde de van", "start begin anfang debut inicio")
_END = _any_of("to bis end ende ending until till fin hasta tot", "endtime enddate")
_POWER = _any_of(
    "p pwr pac patv moc teho feed",
    "power leistung puissance potencia potenza vermogen effekt feedin infeed einspeisung "
    "generation production output erzeugung 功率 мощность",
)
_ENERGY = _any_of("yield", "energ ertrag 电量")
_COUNTER = _any_of("cum index odometer", "counter cumul kumul lifetime zahlerstand compteur 累计")
_WIND_SPEED = _any_of(
    "ws wspd speed wind v", "windspeed windgeschw vitesse velocidad windsnelheid 风速"
)
_LOOK_ALIKE = _any_of(
    "max min std sd dev stdev stddev var kvar mvar kva mva q cos pf sp set ref cap lost loss "
    "count dir rpm temp gust ti solar pv",
    "maxim minim deviation reactiv blind apparent schein factor faktor setpoint sollwert limit "
    "avail possible potential theoret expected forecast predict prognos prevision curve rated "
    "nominal capacity install curtail consum direction richtung rotor temperat turbulence "
    "status quality price 无功 预测",
)
_PLAIN = _any_of("power active avg average mean kw mw w wind speed ms m s")
_TURBINE = re.compile(
    r"(wind ?)?(turbine|turb|wtg|wec|wea|wt|anlage|asset|device|unit|eolienne|aerogenerador)"
    r" ?(name|id|no|nr|number|code)?"
)
_PLANT = re.compile(
    r"(wind ?)?(plant|site|farm|park|station|facility|project|resource|duid|bmu|bm unit|zone|area)"
    r" ?(name|id|no|nr|number|code)?"
)
_HOUR = _any_of("h he hr hour hora heure stunde")
_PERIOD = _any_of("sp hh block interval", "period")
_PARTS_OF_DATE = [
    _any_of(words)
    for words in ("year yr jahr annee ano", "month mo monat mois mes", "day dy tag jour dia")
]
_TOTAL = re.compile(r"(farm |park |grand )?total|sum|summe|gesamt|all|(wind ?)?(farm|park)")


def folded(name: str) -> str:
    """Lower-case words with no accents or punctuation, so "ActivePower_10min" is "active power"."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name)
    letters = unicodedata.normalize("NFKD", spaced).casefold()
    bare = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"\d+[ _-]?min(ute)?s?", " ", bare)))


def names_time(name: str) -> bool:
    return bool(_TIME.search(folded(name)))


def names_start(name: str) -> bool:
    return bool(_START.search(folded(name))) and not _END.search(folded(name))


def names_end(name: str) -> bool:
    words = folded(name)
    return bool(_END.search(words)) and not _START.search(words.replace(" de ", " "))


def names_power(name: str) -> bool:
    return bool(_POWER.search(folded(name)))


def names_energy(name: str) -> bool:
    return bool(_ENERGY.search(folded(name)))


def names_counter(name: str) -> bool:
    return bool(_COUNTER.search(folded(name)))


def names_wind_speed(name: str) -> bool:
    return bool(_WIND_SPEED.search(folded(name)))


def is_look_alike(name: str) -> bool:
    """A maximum, a set-point, a forecast: something beside the measured mean."""
    return bool(_LOOK_ALIKE.search(folded(name)))


def is_plain(name: str) -> bool:
    """Whether the name says no more than the quantity and its unit."""
    return not _PLAIN.sub("", folded(name)).strip()


def names_turbine(name: str) -> bool:
    return bool(_TURBINE.fullmatch(folded(name)))


def names_plant(name: str) -> bool:
    return bool(_PLANT.fullmatch(folded(name)))


def names_total(turbine: str) -> bool:
    return bool(_TOTAL.fullmatch(folded(turbine)))


def names_hour(name: str) -> bool:
    return bool(_HOUR.search(folded(name)))


def names_period(name: str) -> bool:
    return bool(_PERIOD.search(folded(name)))


def names_parts_of_date(names: list[str]) -> bool:
    words = [folded(name) for name in names]
    return all(any(map(part.fullmatch, words)) for part in _PARTS_OF_DATE)
