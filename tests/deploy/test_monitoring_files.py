import re

import yaml

from pasa_services.aggregator.metrics import SnapshotCollector
from pasa_services.consumer.metrics import Metrics
from tests.support.needs import program
from tests.support.processes import ROOT

MONITORING = ROOT / "monitoring"


def alert_names():
    groups = yaml.safe_load((MONITORING / "alerts.yml").read_text())["groups"]
    return {rule["alert"] for group in groups for rule in group["rules"]}


def test_prometheus_accepts_its_configuration_and_the_rules(succeed):
    report = succeed(program("promtool"), "check", "config", MONITORING / "prometheus.yml")
    assert f"{len(alert_names())} rules found" in report


def test_every_alert_fires_when_it_should(succeed):
    cases = MONITORING / "alerts.test.yml"
    succeed(program("promtool"), "test", "rules", cases)
    checks = [c for t in yaml.safe_load(cases.read_text())["tests"] for c in t["alert_rule_test"]]
    assert {check["alertname"] for check in checks if check["exp_alerts"]} == alert_names()


def test_the_manual_lists_every_metric_and_alert():
    families = [*SnapshotCollector(list).collect(), *Metrics().registry.collect()]
    names = {f.name + "_total" * (f.type == "counter") for f in families}
    exported = {n for n in names if n.startswith("pasa_") and not n.endswith("_created")}
    page = (ROOT / "docs/guides/deployment.md").read_text()
    assert set(re.findall(r"`(pasa_[a-z_]+)`", page)) == exported
    assert set(re.findall(r"`(Pasa\w+)`", page)) == alert_names()
