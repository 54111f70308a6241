from volfeed.store.subscription import Choice, Item, Mailbox, alert_item
from volfeed.store.writes import MAX_ALERT_ENTRIES


def test_a_mailbox_is_bounded():
    box = Mailbox(Choice())
    for n in range(MAX_ALERT_ENTRIES + 5):
        box.put([alert_item({"id": str(n), "state": "firing", "underlying": "A"})])
        box.put([Item("surface", "A", b"", (n, "live"))])
    assert (len(box.alerts), box.overflowed, len(box.surfaces)) == (MAX_ALERT_ENTRIES, True, 1)
