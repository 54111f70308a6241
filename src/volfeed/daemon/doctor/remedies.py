"""The likely remedy for what a venue has said."""

import re

from volfeed.config.crypto import CryptoSource
from volfeed.config.venues import LiveSource

_SAVE = "Run again with --save FILE, and send that file with a bug report."

# Patterns in "step: what was said", in any letter case. The first that fits is given: of the
# source's type, then of its family, then of all.
_REMEDIES = {
    "okx": {
        r"^connect: (?!HTTP 4[25])": "Check `url`, and the firewall. OKX's port 8443 is retired.",
    },
    "bybit": {
        r"HTTP 403": "Bybit refuses addresses in the US and mainland China, and bans for ten "
        "minutes one that has called too often.",
    },
    "binance": {
        r"^first quote: |silent": "`url` must end in /market/stream: on another path the stream "
        "is granted and then silent. So it may be for a host in the US.",
    },
    "crypto": {
        r"HTTP (451|403)": "The venue does not serve this host's country or network.",
        r"HTTP (429|418)|error (10028|10066|50011|60014|10006|-1003)\b": "This address has called "
        "too often, perhaps from another program. Wait, and try again.",
        r"maintenance|error (11051|13025|13503|10041|50001)\b": "Try again after the maintenance.",
        r"nothing is listed|error 51001": 'Check `currencies`: each is a coin, such as "BTC".',
        r"^list: .*(HTTP|no listing|not understood)": "Check `rest_url`, and any proxy.",
        r"^connect: .*HTTP": "Check `url`, with its path: the venue may have moved it.",
        r"not subscribed": f"The venue may have renamed a channel. {_SAVE}",
    },
    "databento": {
        r"cannot connect": "Let TCP out to port 13000, and check the DNS and any `gateway`.",
        r"refused: .*licen[sc]e": "Activate a live licence for this dataset.",
        r"connection limit|\(error 3\)": "Close other sessions on this dataset.",
        r"login is refused|\(error [12]\)": "Check that the key is whole, and active.",
        r"newer version of DBN": "Upgrade databento-dbn.",
        r"no login|cannot be read": "Check `gateway`, `port` and any proxy.",
        r"start time|\(error [58]\)": "Check the clock. After a gateway restart, wait 15 minutes.",
        r"\(error 6\)": "The fault is the gateway's: try again.",
        r"\(error 7\)": 'Take fewer underlyings, or set interval = "1s".',
        r"lists nothing": "Check `underlyings`, `dataset` and `roots`. It may be so at weekends.",
    },
    "ibkr": {
        r"cannot connect": "Start TWS or the gateway with its API on, and check `host` and `port`.",
        r"error 326": "Choose another `client_id`.",
        r"error 10141": "Accept the disclaimer on paper trading in TWS.",
        r"gateway at .* does not answer|before the login": "Accept the connection in TWS, or add "
        "this host to its trusted addresses.",
        r"not the TWS protocol|is too old": "Correct `port`, or update the gateway.",
        r"error (354|10089|1009[01]|1016[78]|10186)": "Buy that data, or set `allow_delayed`.",
        r"error 101:": "Close the quote windows of TWS, and other clients that hold lines.",
        r"error 10197": "Log out of the other session.",
        r"error (1100|2110|2103)": "The gateway has lost its link, or a data farm: wait for it.",
        r"no answer in": "The gateway is pacing its answers: wait, and try again.",
    },
    "fix": {
        r"the logon": "Check `sender`, `target`, the password, `tls` and this host's clock, and "
        "that the venue allows 141=Y.",
        r"not FIX 4\.4": "The port speaks another version of FIX, or needs `tls`.",
        r"281=3": "Ask the venue for the entitlement.",
        r"281=2": "Lower `requests_per_second`.",
        r"37[13]=": f"The venue's dialect differs, at the tag that 371 names. {_SAVE}",
        r"^list: ": "Check `symbols`, and that the venue gives security lists by symbol.",
        r"logged out|was due|test request": "Look for a second session with the same ids.",
    },
    "kis": {
        r"EGW0010[35]": "Correct `app_key` and `app_secret`, which must be a real account's.",
        r"EGW00133|just been asked for": "A token is issued once a minute: wait, and try again.",
        r"EGW0012[123]|OPSP0011|OPSP8996": "Stop any other program that uses this key, and wait.",
        r"EGW00201": "Lower `polls_per_second`.",
        r"OPSP": "Check that the account is a real one, with data on derivatives.",
        r"master file": "Check `master_url`, and that its host can be reached.",
        r"market is closed": 'Run again when it is open, or set hours = "day" to try the stream.',
    },
    "mqtt": {
        r"^subscribe: ": "Correct `topic`, or the broker's access rules.",
        r"^first quote: ": "Publish a quote to the topic while this listens.",
    },
    "": {
        r"certificate|SSL": "Check the host's name, this clock, and `ca_file` if it needs one.",
        r"gaierror|Name or service|name resolution": "Check the host's name, and the DNS.",
        r"^connect: ": "Check the address and the port, the firewall, and any proxy.",
        r"^log in: ": "Check the credentials, and that no other program is using them.",
        r"^(list|subscribe): ": "Check the symbols, and that the account may see them.",
        r"market is closed": "Run again when it is open.",
        r"^first quote: ": "Check that the market is open, and that the account may see it.",
        r"^clock offset: ": "Set this host's clock by NTP. If the feed is delayed by design, set "
        "`filter.delay_seconds`.",
        r"^first surface: ": "A slow feed needs more --seconds. Otherwise check the underlying's "
        "`market` and `contract`.",
    },
}


def remedy_for(source: LiveSource, step: str, said: str) -> str:
    for kind in (getattr(source, "type", ""), "crypto" * isinstance(source, CryptoSource), ""):
        for words, advice in _REMEDIES.get(kind, {}).items():
            if re.search(words, f"{step}: {said}", re.IGNORECASE):
                return advice
    return _SAVE
