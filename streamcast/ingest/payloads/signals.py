"""One input of one site: picks its items out of a message, and makes readings of them."""

from collections.abc import Sequence
from dataclasses import replace
from math import nan
from typing import NamedTuple

from streamcast.ingest.payloads.scale import (
    MAX_REMEMBERED_NAMES,
    OutOfRangeError,
    RegisterLimitError,
    Scale,
)
from streamcast.ingest.readings import (
    Current,
    Entry,
    Flaw,
    Historical,
    Reading,
    RejectedError,
    Rejection,
    Retained,
    quote,
)
from streamcast.ingest.settings import FeedSettings
from streamcast.ingest.syntax.items import MAX_TAG_LENGTH, UNREADABLE, Item
from streamcast.ingest.syntax.patterns import tag_pattern
from streamcast.ingest.syntax.stamps import read_stamp


class Signal:
    def __init__(self, site: FeedSettings, number: int) -> None:
        self.settings = feed = site.inputs[number]
        self.number = number
        self.measure = site.measure(feed)
        self.is_held = site.hold(feed) > 0
        self._other_kind = Historical if self.is_held and feed.format == "sparkplug" else Reading
        self._scale = Scale(site, number)
        # Copied, since this runs for every reading and a setting is slow to look up.
        self._tag, self._turbines, self._time_unit = feed.tag, feed.turbines, feed.time_unit
        self._pattern = tag_pattern(feed.tag) if feed.tag and "*" in feed.tag else None
        self._zone = site.zone
        is_average = site.readings == "averages" and not (self.is_held or feed.is_counter)
        self._delay_seconds = site.period if is_average and feed.stamped == "start" else 0
        self._may_mix_tags = feed.tag is None and feed.format == "hivemq"
        self._doubted: dict[str, Reading] = {}
        self._latest_tags: dict[tuple[str, ...], str] = {}

    def read(
        self, items: dict[str, list[Item]], matched: tuple[str, ...], retained: bool, arrival: float
    ) -> list[Entry]:
        """`items` are by tag, and `matched` is what the topic's wildcards matched."""
        entries: list[Entry] = []
        if UNREADABLE in items:
            entries += [
                item.value for item in items[UNREADABLE] if isinstance(item.value, Rejection)
            ]
            items = {tag: own for tag, own in items.items() if tag != UNREADABLE}
        if self._may_mix_tags and (mixed := self._mixed_tags(list(items), matched)):
            return [mixed]
        for captured, own in self._select(items):
            name = "/".join(matched + captured)[:MAX_TAG_LENGTH]
            if self._turbines is None or name in self._turbines:
                for item in own:
                    self._read_item(item, name, retained, arrival, entries)
        return entries

    def _select(self, items: dict[str, list[Item]]) -> Sequence[tuple[tuple[str, ...], list[Item]]]:
        if self._pattern:
            matches = map(self._pattern.fullmatch, items)
            return [(match.groups(), items[match[0]]) for match in matches if match]
        if self._tag is None:
            return [((), own) for own in items.values()]
        return [((), items.get(self._tag, []))]

    def _mixed_tags(self, tags: list[str], matched: tuple[str, ...]) -> Rejection | None:
        """With no `tag` set, a topic that carries several would pass them all off as one."""
        if not tags:
            return None
        if len(self._latest_tags) > MAX_REMEMBERED_NAMES:
            self._latest_tags.clear()
        seen = dict.fromkeys([self._latest_tags.get(matched, tags[0]), *tags])
        self._latest_tags[matched] = tags[-1]
        if len(seen) == 1:
            return None
        explanation = f"the topic carries several tags, {quote(list(seen))}. Set tag to choose"
        return Rejection(Flaw.MALFORMED, explanation)

    def _read_item(
        self, item: Item, name: str, retained: bool, arrival: float, entries: list[Entry]
    ) -> None:
        kind, time = Current if item.is_current and self.is_held else self._other_kind, None
        if retained and kind is Reading:
            kind = Retained
        try:
            if item.stamp is None or (retained and kind is Current):
                self._check_unstamped(item, retained)
            else:
                time = read_stamp(
                    item.stamp, self._time_unit, self._zone, arrival - self._delay_seconds
                )
            value = self._scale.read(item, name)
            if self._doubted and (doubted := self._doubted.pop(name, None)):
                is_real = self._scale.clears_doubt(name, value)
                entries += [doubted] * (is_real and doubted.time is not None and not self.is_held)
            entries.append(kind(self.number, name, time, value))
        except RejectedError as error:
            if isinstance(error, RegisterLimitError) and len(self._doubted) < MAX_REMEMBERED_NAMES:
                self._doubted[name] = Reading(self.number, name, time, error.value)
            rejection = error.rejection
            if item.tag:
                rejection = replace(rejection, explanation=f"{quote(item.tag)}: {error}")
            if self._says_value_is_gone(rejection.reason, time):
                if self.is_held:
                    entries.append(kind(self.number, name, time, nan))
                value = error.value if isinstance(error, OutOfRangeError) else nan
                rejection = replace(rejection, reading=Reading(self.number, name, time, value))
            entries.append(rejection)

    def _check_unstamped(self, item: Item, retained: bool) -> None:
        if retained:
            why = "has no stamp, so it may be of any age"
            if item.stamp is not None:
                why = "does not show that its edge node is still online"
            raise RejectedError(Flaw.RETAINED, f"a retained value {why}")
        if self.settings.time:
            raise RejectedError(
                Flaw.BAD_TIME,
                f"there is no stamp at {self.settings.time!r}. Check the input's time key",
            )

    def _says_value_is_gone(self, flaw: Flaw, time: float | None) -> bool:
        is_measurement = self.measure in ("power", "wind_speed")
        if flaw is Flaw.BAD_TIME:  # It has changed, at a time that is not known.
            return time is None and is_measurement
        if flaw is Flaw.MALFORMED:  # A word such as "offline" stands in the value's place.
            return is_measurement
        return flaw is not Flaw.RETAINED


class SiteSignal(NamedTuple):
    site: str
    signal: Signal
