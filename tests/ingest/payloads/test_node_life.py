"""A Sparkplug value is held only while there is evidence that its node lives."""

import gzip
import random
from math import isnan

import pytest

from streamcast.ingest.payloads.sparkplug_nodes import STEPS, Life, NodeSign
from tests.support.feed import T0, Feed
from tests.support.gateways import compressed, sparkplug

INPUT = {"format": "sparkplug", "topic": "spBv1.0/g/+/n/d", "tag": "P"}


class Plant:
    """An edge node with one device, and a site of one-minute steps that reads its power."""

    def __init__(self, offset=0, by_name=False, **settings):
        self.feed = Feed(INPUT | settings, readings="samples", step="1min", clock="wall")
        self.offset, self.by_name = offset, by_name
        self.aliases = {b"P": 1, b"V": 2}
        self.session = self.seq = self.heard_seq = 0
        self.is_heard, self.packs = True, False

    def publish(self, kind, *metrics, device="d"):
        self.seq = 0 if kind == "NBIRTH" else (self.seq + 1) % 256
        payload = sparkplug(*metrics, at=self.feed.now + self.offset, seq=self.seq)
        if self.is_heard:
            self.heard_seq = self.seq
            topic = f"spBv1.0/g/{kind}/n" + f"/{device}" * kind.startswith("D")
            self.feed.send(
                topic, compressed(gzip.compress(payload), b"GZIP") if self.packs else payload
            )

    def birth(self, kw, connects=True):
        self.session += connects
        self.publish("NBIRTH", {"name": b"bdSeq", "long_value": self.session})
        self.device_birth(kw)

    def device_birth(self, kw):
        sent = {b"P": kw, b"V": 7.5}
        declared = ({"name": n, "alias": self.aliases[n], "double_value": sent[n]} for n in sent)
        self.publish("DBIRTH", *declared)

    def data(self, value, name=b"P", **fields):
        key = {"name": name} if self.by_name else {"alias": self.aliases[name]}
        self.publish("DDATA", key | {"double_value": value, **fields})

    def will(self, session=None):
        metric = {"name": b"bdSeq", "long_value": self.session if session is None else session}
        if self.is_heard:
            self.feed.send("spBv1.0/g/NDEATH/n", sparkplug(metric, at=T0 - 86400))

    def wait(self, seconds):
        self.feed.run_until(self.feed.now + seconds)

    def settled(self):
        """What is held a few minutes on."""
        self.wait(240)
        value = self.feed.window[max(self.feed.window)].value
        return None if isnan(value) else value

    def requests(self):
        return len(self.feed.decoder.take_requests(self.feed.now))


@pytest.fixture
def plant():
    plant = Plant(request_rebirth=True)
    plant.birth(2000)
    plant.wait(90)
    return plant


def test_the_table_is_whole():
    assert {life: set(row) for life, row in STEPS.items()} == {life: set(NodeSign) for life in Life}


@pytest.mark.parametrize("restart", [True, False], ids=["daemon", "broker"])
@pytest.mark.parametrize("away_seconds", [4, 70])
def test_a_node_that_died_during_a_restart_is_not_held(plant, restart, away_seconds):
    plant.feed.reconnect(away_seconds, restart)
    assert plant.settled() is None
    assert all(isnan(plant.feed.window[number].value) for number in (2, 3))


@pytest.mark.parametrize("proof", ["birth", "next message", "next message, much later"])
def test_a_node_that_proves_to_have_lived_through_a_restart_leaves_no_gap(plant, proof):
    plant.feed.reconnect(4)
    plant.wait(200 if "later" in proof else 1)
    plant.feed.reconnect(1)
    plant.birth(2000, connects=False) if proof == "birth" else plant.data(8, b"V")
    plant.settled()
    assert {(each.value, each.reporting) for each in plant.feed.window.values()} == {(2000, 1)}


@pytest.mark.parametrize("restarts", [True, False])
def test_after_a_lost_message_only_what_is_sent_again_is_held(plant, restarts):
    plant.seq += 1
    if restarts:
        plant.feed.reconnect(4)
    plant.data(8, b"V")
    assert (plant.requests(), plant.feed.rejected) == (1, [] if restarts else ["seq_gap"])
    plant.feed.reconnect(4)
    plant.data(9, b"V")
    assert plant.settled() is None
    assert plant.feed.aligner.awaits_sparkplug_values
    plant.data(1800)
    assert (plant.settled(), plant.feed.aligner.awaits_sparkplug_values) == (1800, False)


@pytest.mark.parametrize("death", ["NDEATH", "DDEATH"])
def test_a_node_whose_birth_was_never_heard_can_die(death):
    plant = Plant(by_name=True)
    plant.data(2000)
    assert plant.settled() == 2000
    plant.will(7) if death == "NDEATH" else plant.publish("DDEATH")
    assert (plant.settled(), plant.feed.rejected) == (None, ["bad_quality"])


def test_a_node_that_connected_again_unheard_can_die(plant):
    plant.feed.reconnect(4)
    plant.session += 1
    plant.data(1900)
    plant.will()
    assert plant.settled() is None


@pytest.mark.parametrize("offset", [5, 100, -10, -300])
@pytest.mark.parametrize("death", ["NDEATH", "DDEATH"])
def test_order_of_arrival_decides_whatever_the_nodes_clock(offset, death):
    plant = Plant(offset)

    def die():
        plant.will() if death == "NDEATH" else plant.publish("DDEATH")

    plant.birth(2000)
    plant.wait(30)
    die()
    plant.birth(1500)
    assert plant.settled() == 1500
    plant.data(1400)
    die()
    assert plant.settled() is None


def test_a_clock_that_is_set_back_does_not_leave_the_old_value(plant):
    plant.offset = -3600
    plant.data(500)
    assert plant.settled() == 500


def test_a_change_that_is_stamped_before_the_birth_still_follows_it(plant):
    plant.data(500, timestamp=(T0 - 60) * 1000)
    assert plant.settled() == 500


def test_a_device_that_is_left_out_of_a_rebirth_is_not_held(plant):
    plant.publish("NBIRTH")
    assert plant.settled() is None


@pytest.mark.parametrize(
    ("topic", "reason"),
    [("NDEATH/n", "bad_quality"), ("DDEATH/n/d", "bad_quality"), ("NBIRTH/n", "malformed")],
)
def test_a_death_or_a_birth_that_cannot_be_read_still_ends_a_devices_value(plant, topic, reason):
    plant.feed.send(f"spBv1.0/g/{topic}", b"offline")
    assert (plant.settled(), plant.feed.rejected) == (None, [reason])


def test_a_retained_birth_names_aliases_but_shows_no_life():
    plant = Plant()
    birth = sparkplug({"name": b"P", "alias": 1, "double_value": 2000})
    plant.feed.send("spBv1.0/g/DBIRTH/n/d", birth, retained=True)
    assert (plant.feed.run_until(T0 + 200), plant.feed.rejected) == ([], ["retained"])
    plant.data(1500)
    assert plant.settled() == 1500


def test_one_nodes_death_leaves_the_others_turbines():
    feed = Feed(INPUT | {"topic": "spBv1.0/g/+/+/+", "count": 2}, readings="samples", clock="wall")
    for node, kw in (("n1", 1000), ("n10", 3000)):
        feed.send(f"spBv1.0/g/DBIRTH/{node}/d", sparkplug({"name": b"P", "double_value": kw}))
    feed.send("spBv1.0/g/NDEATH/n1", sparkplug())
    last = feed.run_until(T0 + 1300)[-1]
    assert (last.value, last.reporting) == (6000, 0.5)


def test_a_flag_outlasts_a_restart_but_not_a_death():
    flag = INPUT | {"tag": "C", "measures": "curtailed"}
    feed = Feed({"topic": "p"}, flag, clock="wall")
    feed.send("spBv1.0/g/DBIRTH/n/d", sparkplug({"name": b"C", "boolean_value": True}))
    feed.power(T0, 1)
    feed.reconnect(4)
    feed.run_until(T0 + 1190)
    feed.power(T0 + 600, 1)
    feed.send("spBv1.0/g/NDEATH/n", sparkplug())
    feed.run_until(T0 + 2400)
    feed.power(T0 + 1800, 1)
    assert [feed.window[number].curtailed for number in (0, 1, 3)] == [True, True, False]


def test_other_devices_messages_are_no_gap(plant):
    assert plant.feed.decoder.topics == ("spBv1.0/g/+/n/+", "spBv1.0/g/+/n")
    for _ in range(300):
        plant.publish("DDATA", {"alias": 50, "double_value": 1}, device="other")
        plant.data(8, b"V")
    assert (plant.requests(), plant.feed.rejected, plant.settled()) == (0, [], 2000)


def test_a_host_that_hears_one_device_of_several_sees_no_gap():
    plant = Plant()
    plant.birth(2000)
    plant.seq += 5
    plant.data(8, b"V")
    assert plant.settled() == 2000


def test_no_message_matches_two_subscriptions():
    other = INPUT | {"topic": "spBv1.0/g/+/n/e"}
    feed = Feed(INPUT | {"request_rebirth": True}, other)
    assert feed.decoder.topics == ("spBv1.0/g/+/n/+", "spBv1.0/g/+/n")


def test_a_request_that_falls_within_the_pause_is_made_later(plant):
    plant.feed.reconnect(restart=False)
    assert plant.requests() == 1
    plant.birth(2000, connects=False)
    plant.feed.reconnect(20, restart=False)
    assert plant.requests() == 0
    plant.wait(41)
    assert plant.requests() == 1
    plant.wait(600)
    assert plant.requests() == 0


def test_a_node_that_ignores_requests_is_asked_ever_less_often(plant):
    plant.feed.reconnect()
    for _ in range(120):
        plant.wait(30)
        plant.data(1500)
    assert 5 <= plant.requests() <= 10


class Story:
    """Random events, and what a host can know of the power after them."""

    def __init__(self, rng):
        self.rng = rng
        self.plant = Plant(rng.choice([0, 5, -10, 40]), rng.random() < 0.5, request_rebirth=True)
        self.plant.packs, self.answers = rng.random() < 0.3, rng.random() < 0.5
        self.is_online = self.is_device_online = False
        self.kw = None
        self.must_hold = self.has_unseen_loss = False
        self.connect()

    def connect(self):
        plant, self.kw = self.plant, self.rng.randrange(100, 6000)
        if plant.is_heard:  # Aliases that change unheard cannot be noticed by any host.
            plant.aliases = dict(zip(plant.aliases, self.rng.sample(range(3), 2), strict=True))
        plant.birth(self.kw)
        self.is_online = self.is_device_online = True
        self.must_hold, self.has_unseen_loss = plant.is_heard, False

    def crash(self):
        self.plant.will()
        self.is_online = self.is_device_online = self.must_hold = False

    def late_will(self):
        self.connect()
        self.plant.will(self.plant.session - 1)

    def change(self):
        if self.is_device_online:
            self.kw = self.rng.randrange(100, 6000)
            self.plant.data(self.kw)
            self.has_unseen_loss = False

    def other_metric(self):
        if self.is_device_online:
            self.plant.data(3, b"V")
            self.has_unseen_loss = False

    def history(self):
        if self.is_device_online:
            self.plant.data(7777, is_historical=True, timestamp=(T0 - 3000) * 1000)

    def device_dies_or_returns(self):
        if self.is_online:
            self.is_device_online = not self.is_device_online
            self.plant.device_birth(self.kw) if self.is_device_online else self.plant.publish(
                "DDEATH"
            )
            self.must_hold = self.is_device_online and self.plant.is_heard

    def lose_a_change(self):
        was_heard, self.plant.is_heard = self.plant.is_heard, False
        self.change()
        self.plant.is_heard, self.must_hold, self.has_unseen_loss = was_heard, False, True

    def host_restarts(self):
        plant = self.plant
        plant.is_heard, session = False, plant.session
        for _ in range(self.rng.randrange(3)):
            self.rng.choice([self.change, self.crash, self.connect, self.device_dies_or_returns])()
        if plant.session != session:
            # No host can notice a new session that has come to the very `seq` of the old one.
            plant.seq = plant.heard_seq + 100
        plant.feed.reconnect(self.rng.choice([4, 50, 200]), restart=self.rng.random() < 0.5)
        plant.is_heard, self.must_hold, self.has_unseen_loss = True, False, False

    def go_on(self):
        plant = self.plant
        events = [self.connect, self.crash, self.late_will, self.change, self.change, self.history]
        events += [self.other_metric, self.device_dies_or_returns, self.lose_a_change]
        self.rng.choice([*events, self.host_restarts])()
        plant.wait(self.rng.choice([0, 0, 1, 20]))
        if plant.requests() and self.answers and self.is_device_online:
            plant.birth(self.kw, connects=False)
            self.must_hold, self.has_unseen_loss = True, False


@pytest.mark.parametrize("seed", range(30))
def test_in_any_order_of_events_what_is_held_is_true(seed):
    story = Story(random.Random(seed))
    for _ in range(25):
        for _ in range(story.rng.randint(1, 4)):
            story.go_on()
        held, truth = story.plant.settled(), story.kw if story.is_device_online else None
        if story.must_hold:
            assert held == truth
        elif not story.has_unseen_loss:
            assert held in (truth, None)
