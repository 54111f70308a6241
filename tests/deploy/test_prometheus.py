import re
import subprocess

from tests.support import made_up
from tests.support.programs import ROOT, program
from tests.support.servers import CORE, free_port
from volfeed.market.alert_rules import RULES

RULE_FILE = ROOT / "deploy/prometheus/rules.yml"


def promtool(*arguments, text=None):
    done = subprocess.run(
        [program("promtool"), *arguments], input=text, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_rules_pass_their_tests():
    promtool("test", "rules", RULE_FILE.with_name("rules_test.yml"))


def test_the_scrape_is_sound_and_has_what_the_rules_and_the_docs_name(start):
    dead = f'[[sources]]\ntype = "mqtt"\nurl = "mqtt://127.0.0.1:{free_port()}"'
    daemon = start("run", *CORE, "--role", "adapters", config=dead)
    daemon.post(made_up.records(made_up.chain()))
    daemon.drained(150)
    promtool("check", "metrics", text=daemon.get("/metrics").text)
    names = set(re.findall(r"# TYPE (\w+)", daemon.get("/metrics").text))
    assert set(re.findall(r"volfeed_\w+", RULE_FILE.read_text())) <= names
    assert set(re.findall(r"volfeed_\w+", (ROOT / "docs/operations.md").read_text())) == names


def test_every_alert_has_a_runbook_entry():
    runbook = (ROOT / "docs/operations.md").read_text().partition("## Runbook")[2]
    names = re.findall(r"- alert: (\w+)", RULE_FILE.read_text())
    names += [rule for rules in RULES.values() for rule in rules]
    assert [name for name in names if name not in runbook] == []
