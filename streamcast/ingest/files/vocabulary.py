"""What a column's name says about it, in the languages that SCADA exports come in."""

import re
import unicodedata
from collections.abc import Callable
from functools import lru_cache

NameTest = Callable[[str], bool]


@lru_cache(maxsize=4096)
def folded(name: str) -> str:
    """Lower-case words with no accents or punctuation, so "ActivePower_10min" is "active power"."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name)
    letters = unicodedata.normalize("NFKD", spaced).casefold()
    bare = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"\d+[ _-]?min(ute)?s?", " ", bare)))


def has_any(words: str, parts: str = "") -> NameTest:
    """For any of `words` where it stands alone, and any of `parts` anywhere."""
    pattern = re.compile("|".join([rf"\b{word}\b" for word in words.split()] + parts.split()))
    return lambda name: bool(pattern.search(folded(name)))


def is_wholly(expression: str) -> NameTest:
    pattern = re.compile(expression)
    return lambda name: bool(pattern.fullmatch(folded(name)))


_ID = " ?(name|id|no|nr|number|code)?"

names_time = has_any(
    "t ts dt day tag data hora ora tid dato epoch unix mtu period",
    "time date datum zeit fecha heure stamp tijd czas 时间 日期 время дата",
)
_has_start = has_any("from von ab desde de van", "start begin anfang debut inicio")
_has_end = has_any(
    "to bis end ende ending until till stop fin fine fim hasta tot eind einde slut slutt koniec",
    "endtime enddate stoptime endzeit eindtijd sluttid 结束",
)
names_parts_of_date = (
    is_wholly("year|yr|jahr|annee|ano"),
    is_wholly("month|mo|monat|mois|mes"),
    is_wholly("day|dy|tag|jour|dia"),
)
names_hour = has_any("h he hr hour hora heure stunde")
names_hour_ending = has_any("he ending")
names_minute = is_wholly("min|minutes?|minuto|mn")
names_period = has_any("sp tp hh qh block interval position pos slot mtu isp ptu", "period")
names_zone = is_wholly("time ?zone|tz|zeitzone|fuseau( horaire)?|zona horaria|(utc|tz) ?offset")
may_name_zone = has_any("zone offset")

names_power = has_any(
    "p pwr pac patv moc teho feed",
    "power leistung puissance potencia potenza vermogen effekt feedin infeed einspeisung "
    "generation production output erzeugung 功率 出力 мощность",
)
names_energy = has_any("yield", "energ ertrag 电量")
names_counter = has_any(
    "cum index odometer", "counter cumul kumul lifetime zahlerstand compteur 累计"
)
names_wind_speed = has_any(
    "ws wspd speed wind v", "windspeed windgeschw vitesse velocidad windsnelheid 风速"
)
is_look_alike = has_any(
    "max min std sd dev stdev stddev var kvar mvar kva mva q cos pf sp set ref cap lost loss "
    "count dir rpm temp gust ti solar pv plan planned losses aux bess",
    "maxim minim deviation reactiv blind apparent schein factor faktor setpoint sollwert limit "
    "avail possible potential theoret expected forecast predict prognos prevision curve rated "
    "nominal capacity install curtail consum direction richtung rotor temperat turbulence "
    "status quality price schedul fahrplan budget target estimat batter 无功 预测",
)
"""A maximum, a set-point, a forecast: something beside the measured mean."""
names_import = has_any("import imported load demand", "bezug")
"""What is drawn, on most meters. On some, it is the production."""
is_plain = is_wholly(r"((power|active|avg|average|mean|kw|mw|w|wind|speed|ms|m|s)\b ?)*")
"""The name says no more than the quantity and its unit."""

is_beside_a_forecast = has_any(
    r"[pq](?!50)\d\d? min max low high cap real",
    "minim maxim lower upper actual measur meter observ capacity avail install error",
)
"""In a provider's file: a bound, the outcome or the capacity."""

names_validity = has_any("valid validity invalid questionable", "qualit calidad")
names_quality = has_any("q status valid validity invalid questionable", "qualit calidad")
names_quality_alone = is_wholly(
    r"(opc ?|data |is )?(qualit\w*|calidad|q|status|valid|validity|invalid|questionable)"
)
names_true_if_good = has_any("valid")
names_true_if_bad = has_any("invalid questionable")
names_signal = is_wholly(f"(tag|field|signal|variable|point|metric|channel|parameter){_ID}")
names_turbine = is_wholly(
    "(wind ?)?(turbine|turb|wtg|wec|wea|wt|anlage|asset|device|unit|eolienne|aerogenerador)" + _ID
)
names_plant = is_wholly(
    "(wind ?)?(plant|site|farm|park|station|facility|project|resource|duid|bmu|bm unit|zone|area)"
    + _ID
)
names_total = is_wholly(
    "((wind ?)?farm |park |site |plant |grand )?(total|average|avg|mean)|totale|totaal|sum|summe"
    "|gesamt|mittelwert|合计|总计|all|(wind ?)?(farm|park)"
)
names_source = is_wholly(f"(weather )?(source|model|provider|vendor){_ID}")
names_currency = has_any("ccy curr unit units devise moneda valuta", "currenc wahrung")
names_issue_time = is_wholly("(forecast |model )?(issue|publish|publica|created|received).*")
names_model_start = is_wholly("(forecast |model )?(run|init|ref|base ?time|cycle|analysis).*")


def names_start(name: str) -> bool:
    return _has_start(name) and not _has_end(name)


def names_end(name: str) -> bool:
    return _has_end(name) and not _has_start(folded(name).replace(" de ", " "))
