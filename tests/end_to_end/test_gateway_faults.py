"""What a gateway's faults become in the real daemon, on the wall clock."""

import time

import pytest

from streamcast.times import format_time
from tests.end_to_end.forked import ForkedDaemon
from tests.end_to_end.test_wall_clock import NOW
from tests.support.broker import Peer
from tests.support.daemon import TOPIC, clock_at, patched, site
from tests.support.gateways import sparkplug

EDGE = {"format": "sparkplug", "topic": "spBv1.0/g/+/n", "tag": "P", "request_rebirth": True}


def birth(at):
    return sparkplug({"name": b"P", "alias": 1, "double_value": 2000}, at=at, seq=0)


@pytest.mark.parametrize(("answers", "reasons"), [(False, ["input_filled"]), (True, [])])
def test_after_a_restart_a_sparkplug_value_counts_only_if_its_node_answers(
    tmp_path, mosquitto, answers, reasons
):
    def answer_rebirths(client):
        client.message_callback_add(
            "spBv1.0/g/NCMD/n", lambda *_: client.publish("spBv1.0/g/NBIRTH/n", birth(NOW + 300))
        )

    keys = {"clock": "wall", "sites": [site(inputs=[EDGE], readings="samples", grace="20s")]}
    with Peer(mosquitto.url) as peer:
        with ForkedDaemon(tmp_path, mosquitto.url, command=clock_at(NOW + 30), **keys):
            peer.publish("spBv1.0/g/NBIRTH/n", birth(NOW - 600))
            peer.wait_for_forecast(issued_at=format_time(NOW))
        topic = "spBv1.0/g/NCMD/n" if answers else "nothing"
        # The interval must not close before the node has answered, however slow the machine is.
        later = tmp_path / "later"
        clock = patched(f"""
            import os, time
            began = time.monotonic()
            leap = lambda: 320 * os.path.exists({str(later)!r})
            time.time = lambda: {NOW + 300} + time.monotonic() - began + leap()
        """)
        with (
            Peer(mosquitto.url, topic, answer_rebirths),
            ForkedDaemon(tmp_path, mosquitto.url, command=clock, **keys) as daemon,
        ):
            daemon.wait_for(lambda: not answers or daemon.metric("readings_total"), "the birth")
            later.touch()
            forecast = peer.wait_for_forecast(issued_at=format_time(NOW + 600), status="warming_up")
    assert forecast["reasons"] == reasons


def test_an_unread_tag_and_a_slow_clock_are_in_the_log_and_the_metrics(tmp_path, broker, peer):
    sites = [site(inputs=[{"topic": TOPIC, "format": "hivemq", "tag": "P"}], readings="samples")]
    with ForkedDaemon(tmp_path, broker.url, clock="wall", sites=sites) as daemon:
        peer.publish(TOPIC, {"tagName": "Q", "value": 1})
        daemon.wait_for_log("has none of the tags")
        daemon.wait_for_metric("messages_unread_total", 1)

        def is_named():
            peer.publish(TOPIC, {"timestamp": time.time() - 300, "tagName": "P", "value": 1500})
            return "readings arrive 5min old" in daemon.log()

        daemon.wait_for(is_named, "the hint")
        daemon.wait_for_metric("gateway_clock_wrong", 1)
        assert daemon.metric("gateway_clock_offset_seconds") == pytest.approx(-300, abs=20)
