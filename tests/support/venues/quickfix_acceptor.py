"""QuickFIX as an independent acceptor, with the daemon beside it. It prints what came of it.

QuickFIX listens on every interface, so this is run in a network namespace of its own.
"""

import json
import os
import sys
from pathlib import Path

import quickfix as fix
import quickfix44 as fix44

from tests.support.servers import Daemon, until
from tests.support.venues.fix import naming
from tests.support.venues.stand_in import simulated_chain

PORT = 9878
QUOTES = simulated_chain("KOSPI200", 2).fillna({"bid": 0.0}).to_dict("records")
CALL = next(q for q in QUOTES if q["kind"] == "call" and q["strike"] == 350)
PUT = next(q for q in QUOTES if q["kind"] == "put" and q["strike"] == 350)


def filled(target, fields):
    for tag, value in fields:
        target.setField(fix.StringField(tag, str(value)))
    return target


class Venue(fix.Application):
    def __init__(self):
        super().__init__()
        self.rejects, self.heard, self.logons, self.snapshots = [], set(), 0, 0
        self.sub_ids = set()

    def onCreate(self, session):
        self.session = fix.SessionID("FIX.4.4", "THEM", "US")

    def onLogon(self, session):
        self.logons += 1

    def onLogout(self, session):
        pass

    def toApp(self, message, session):
        pass

    def toAdmin(self, message, session):
        if message.getHeader().getField(35) == "3":
            self.rejects.append(message.toString())

    def fromAdmin(self, message, session):
        self.heard.add(message.getHeader().getField(35))
        self.sub_ids.add(message.getHeader().getField(57))

    def fromApp(self, message, session):
        self.sub_ids.add(message.getHeader().getField(57))
        if message.getHeader().getField(35) == "x":
            reply = filled(fix44.SecurityList(), [(320, message.getField(320)), (322, 1), (560, 0)])
            for quote in QUOTES:
                reply.addGroup(filled(fix44.SecurityList.NoRelatedSym(), naming(quote)))
            straddle = filled(fix44.SecurityList.NoRelatedSym(), [(55, "STRD"), (167, "MLEG")])
            for cfi in ("OCEICS", "OPEICS"):
                leg = [(600, "K200"), (608, cfi), (611, f"{CALL['expiry']:%Y%m%d}"), (612, 350)]
                group = fix44.SecurityList.NoRelatedSym.NoLegs()
                straddle.addGroup(filled(group, [*leg, (623, 1), (624, 1)]))
            reply.addGroup(straddle)
        elif message.getField(263) == "2":
            return
        else:
            self.snapshots += 1
            message.getGroup(1, asked := fix44.MarketDataRequest.NoRelatedSym())
            fields = [
                (t, asked.getField(t)) for t in (55, 167, 541, 201, 202) if asked.isSetField(t)
            ]
            both = {"kind": "structure"} | {side: CALL[side] + PUT[side] for side in ("bid", "ask")}
            quote = next((q for q in QUOTES if [(t, str(v)) for t, v in naming(q)] == fields), both)
            reply = fix44.MarketDataSnapshotFullRefresh()
            filled(reply, [(262, message.getField(262)), *fields])
            prices = (
                {3: quote["last"]}
                if quote["kind"] == "spot"
                else {0: quote["bid"], 1: quote["ask"]}
            )
            for side, price in prices.items():
                entry = fix44.MarketDataSnapshotFullRefresh.NoMDEntries()
                if price:
                    reply.addGroup(filled(entry, [(269, side), (270, price), (271, 5)]))
        fix.Session.sendToTarget(reply, session)


def main(folder):
    (folder / "venue.cfg").write_text(
        f"[DEFAULT]\nConnectionType=acceptor\nSocketAcceptPort={PORT}\nStartTime=00:00:00\n"
        f"EndTime=00:00:00\nUseDataDictionary=Y\nDataDictionary={sys.prefix}/share/quickfix/FIX44.xml\n"
        "[SESSION]\nBeginString=FIX.4.4\nSenderCompID=THEM\nTargetCompID=US\n"
    )
    (folder / "fix.toml").write_text(
        f'[[sources]]\ntype = "fix"\nhost = "127.0.0.1"\nport = {PORT}\nsender = "US"\n'
        'target = "THEM"\nheartbeat_seconds = 1\nsymbols = {K200 = "KOSPI200"}\n'
        'logon_fields = {57 = "MD", 96 = "raw"}'
    )
    venue, store = Venue(), fix.MemoryStoreFactory()
    settings = fix.SessionSettings(str(folder / "venue.cfg"))
    acceptor = fix.SocketAcceptor(venue, store, settings)
    acceptor.start()
    daemon = Daemon(["run", folder / "fix.toml"], folder / "log")
    try:
        daemon.ready()
        until(lambda: daemon.metric("quotes_accepted_total") == len(QUOTES) + 1)
        expiries = daemon.surface("KOSPI200")["expiries"]
        session = fix.Session.lookupSession(venue.session)
        session.setNextTargetMsgSeqNum(session.getExpectedTargetNum() - 1)  # it asks for a resend
        until(lambda: "4" in venue.heard)
        session.setNextSenderMsgSeqNum(session.getExpectedSenderNum() + 5)  # a gap
        until(lambda: venue.snapshots == 2 * (len(QUOTES) + 1))
        daemon.ready()
    finally:
        daemon.stop()
    inside = [expiry["quality"]["inside"] for expiry in expiries]
    told = {"rejects": venue.rejects, "logons": venue.logons, "sub_ids": [*venue.sub_ids]}
    print(json.dumps({"inside": inside} | told), flush=True)
    os._exit(0)  # the engine's threads do not end cleanly


if __name__ == "__main__":
    main(Path(sys.argv[1]))
