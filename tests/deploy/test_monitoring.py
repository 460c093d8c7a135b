"""The alert rules, the dashboard and the runbook, against promtool and the code's own metrics."""

import json
import re
import subprocess
from pathlib import Path

import yaml
from prometheus_client.metrics import MetricWrapperBase

from couponry.serving import certificates, rpc
from couponry_controller import metrics as controller_metrics
from couponry_controller.orders import intake
from couponry_engine import metrics as engine_metrics
from tests.support.tools import need

ROOT = Path(__file__).parents[2]
MONITORING, CASES = ROOT / "deploy/monitoring", Path(__file__).with_name("alert_cases.yml")
GROUPS = yaml.safe_load((MONITORING / "rules.yml").read_bytes())["groups"]
RULES = [rule for group in GROUPS for rule in group["rules"]]
ALERTS = {rule["alert"]: rule for rule in RULES if "alert" in rule}
DASHBOARD = json.loads((MONITORING / "dashboard.json").read_bytes())
QUERIES = [target["expr"] for panel in DASHBOARD["panels"] for target in panel.get("targets", [])]
RUNBOOK = (ROOT / "docs/runbook.md").read_text(encoding="utf-8")


def declared():
    """Return the labels of each metric that the code declares, by its name in queries."""
    found = {}
    for module in (rpc, certificates, engine_metrics, controller_metrics, intake):
        for metric in vars(module).values():
            if isinstance(metric, MetricWrapperBase):
                (family,) = metric.describe()
                found[family.name + "_total" * (family.type == "counter")] = metric._labelnames
    for family in controller_metrics.StatusCollector(None).describe():
        found[family.name] = family._labelnames
    return {name: list(labels) for name, labels in found.items()}


def promtool(*arguments):
    done = subprocess.run([need("promtool"), *arguments], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_rules_fire_when_they_should_and_only_then():
    promtool("check", "rules", "--lint-fatal", MONITORING / "rules.yml")
    promtool("test", "rules", CASES)
    assert set(re.findall(r'alertname="(\w+)"', CASES.read_text())) == set(ALERTS)


def test_dashboard_queries_parse(tmp_path):
    queries = [query.replace("$__rate_interval", "1m") for query in QUERIES]
    rules = [{"record": f"query{n}", "expr": query} for n, query in enumerate(queries)]
    assert rules
    (tmp_path / "rules.yml").write_text(json.dumps({"groups": [{"name": "all", "rules": rules}]}))
    promtool("check", "rules", tmp_path / "rules.yml")


def test_queries_name_only_metrics_and_labels_that_exist():
    known = {name: {*labels, "instance"} for name, labels in declared().items()}
    known["up"] = {"job", "instance"}
    known |= {f"{name}_bucket": {*labels, "le"} for name, labels in known.items()}
    variables = [variable["query"] for variable in DASHBOARD["templating"]["list"]]
    for rule in [*RULES, *({"expr": query} for query in QUERIES + variables)]:
        names = set(re.findall(r"[\w:]*couponry_[\w:]+|^up\b", rule["expr"]))
        assert names <= known.keys()
        labels = set().union(*(known[name] for name in names))
        grouped = re.findall(r"\b(?:by|on) \((.*?)\)", rule["expr"])
        used = re.findall(r"\w+", " ".join(grouped)) + re.findall(r'(\w+)[=!]+~?"', rule["expr"])
        used += re.findall(r"\$labels\.(\w+)", str(rule.get("annotations")))
        assert set(used) <= labels, rule
        if "record" in rule:
            known[rule["record"]] = set(rule["record"].partition(":")[0].split("_"))


def test_reference_lists_every_metric_with_its_labels():
    page = (ROOT / "docs/reference/metrics.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| `(couponry_\w+)` \|(.*?)\|", page, re.MULTILINE)
    assert {name: re.findall(r"\w+", labels) for name, labels in rows} == declared()


def test_runbook_has_an_entry_for_each_alert_with_its_severity():
    entries = re.findall(r"^### (\w+)\n\n(Page|Ticket)\b", RUNBOOK, re.MULTILINE)
    severities = {name: rule["labels"]["severity"] for name, rule in ALERTS.items()}
    assert {name: severity.lower() for name, severity in entries} == severities
