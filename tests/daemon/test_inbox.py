import threading

from streamcast.daemon.mqtt.inbox import MAX_BYTES, MAX_MESSAGES, Inbox, Message
from tests.support.waiting import DEADLINE_SECONDS


def message(packet_id, payload=b"1"):
    return Message("topic", payload, False, 0.0, packet_id, False, print)


def test_a_flood_at_qos_0_is_cut_off_and_leaves_room_for_qos_1():
    inbox = Inbox()
    for _ in range(MAX_MESSAGES):
        inbox.put(message(packet_id=0))
    inbox.put(message(packet_id=1))
    assert (len(inbox), inbox.dropped) == (MAX_MESSAGES // 2 + 1, MAX_MESSAGES // 2)


def test_qos_1_waits_for_room_and_keeps_its_order():
    inbox = Inbox()
    inbox.put(message(1, bytes(MAX_BYTES)))
    sender = threading.Thread(target=inbox.put, args=(message(2),))
    sender.start()
    sender.join(0.1)
    assert sender.is_alive()
    taken = inbox.take(10, 0) + inbox.take(10, DEADLINE_SECONDS)
    assert [each.packet_id for each in taken] == [1, 2]
