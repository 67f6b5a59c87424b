"""`dgpo report`, in a real browser."""

import json
import os
import re
import shutil
from importlib.util import find_spec

import pytest
from support.needs import missing
from support.ranks import rows, write_rows
from support.runs import train
from support.scenario import random_rollouts, replay_settings

from megatron_dgpo.cli import main

HOSTILE = '</p><img src=x onerror="document.title=1"><script>document.title=1</script>{{7*7}}$x^$'
TOKENS = ["\u7b54", None, None, "\u6848", HOSTILE, "\n", "\u202e", "4"]
WEIGHTS = [1.0, 0.99, 0.98, 0.995, 1.004, 1.0, 1.0, 1.03]


def write_run(folder, avg):
    folder.mkdir(parents=True)
    seconds = {"time/step": 10, "time/rollout": 6, "time/update": 3}
    write_rows(
        folder / "metrics.jsonl",
        [{"step": n, "reward/mean": n / 9, "hellinger/mean": None} | seconds for n in (1, 2, 3)],
    )
    with (folder / "metrics.jsonl").open("a") as file:
        file.write('{"step": 4, "rew')  # a live run
    scores = {
        f"eval/aime24/{key}{end}": avg + shift
        for key in ("avg", "cons", "pass")
        for end, shift in (("", 0), ("_low", -0.1), ("_high", 0.1))
    }
    scores["eval/aime24/samples"] = 32
    write_rows(folder / "eval.jsonl", [{"step": 0} | scores | {"eval/aime24/avg": 0.9}, {"step": 3} | scores])
    columns = {"tokens": TOKENS, "weight": WEIGHTS, "divergence": [0.125] * 8, "entropy": [2.5] * 8}
    write_rows(folder / "credit.jsonl", [{"step": 3, "prompt": HOSTILE, "reward": 1.0, "advantage": 0.7} | columns])
    (folder / "resolved_config.yaml").write_text(f"seed: 0\nalgorithm: {{tau: {avg}}}")
    return str(folder)


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    runs = write_run(folder / "<b>one/run", 0.25), write_run(folder / "\u4e8c/run", 0.5)
    assert main(["report", *runs, "--output", str(folder / "out/report.html")]) == 0
    return folder / "out/report.html"


def test_the_page_is_self_contained_and_text_is_escaped(report):
    page = report.read_text(encoding="utf-8")
    assert "<img" not in page and "<b>" not in page and page.count("<script") == 1
    assert not re.findall(r'(?:src|href)="[^#]', page) and page.count("<svg") == 5


def test_bad_input(report, tmp_path, capsys):
    run = str(report.parents[1] / "\u4e8c/run")
    assert main(["report", str(tmp_path)]) == main(["report", run, "--output", f"{run}/metrics.jsonl"]) == 1
    first, second = capsys.readouterr().err.splitlines()
    assert "holds neither" in first and "exists and is not a page" in second


@pytest.mark.heavy
def test_in_a_browser(report):
    browser_path = shutil.which("chromium") or shutil.which("google-chrome")
    if not browser_path or not find_spec("playwright"):
        missing("the browser test needs Chromium on PATH, and playwright")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        page, requested, errors = playwright.chromium.launch(executable_path=browser_path).new_page(), [], []
        page.on("request", lambda request: requested.append(request.url))
        page.on("console", lambda message: errors.append(message.text))
        page.on("pageerror", errors.append)
        page.goto(report.as_uri())
        assert (requested, errors) == ([report.as_uri()], [])
        assert page.title() == "DGPO report: <b>one/run, \u4e8c/run"
        assert page.locator("#results tr").last.inner_text().split()[-8:] == [
            "60.0",
            "50.0",
            "40.0",
            "to",
            "60.0",
            "90.0",
            "step",
            "0",
        ]
        assert page.locator("#time tr").last.inner_text().split()[1:] == [
            "6.00",
            "0.00",
            "0.00",
            "3.00",
            "1.00",
            "10.00",
        ]
        assert page.locator("#settings tr").count() == 2

        spans = page.locator(".response").first.locator("span")
        assert spans.all_text_contents() == ["\u7b54", "\u6848", HOSTILE, "\u21b5\n", "\ufffd", "4"]
        colours = spans.evaluate_all("all => all.map(span => getComputedStyle(span).backgroundColor)")
        (*_, neutral), (red, _, blue, less), *_, (*_, most) = (
            list(map(float, re.findall(r"[\d.]+", c))) for c in colours
        )
        assert neutral == 0 and blue > red and 0 < less < most < 0.15  # weights within 3% of 1 stay pale
        assert "all but equal (0.9800 to 1.0300)" in page.locator(".heat").first.inner_text()
        spans.nth(1).hover()
        assert page.locator("#tip").inner_text().splitlines() == [
            f"weight {weight}   distance 0.125   entropy 2.5" for weight in WEIGHTS[1:4]
        ]
        page.set_viewport_size({"width": 380, "height": 700})
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")


def _offline(job):
    private = {f"WANDB_{name}_DIR": str(job.config.output_dir.parent) for name in ("CONFIG", "CACHE", "DATA")}
    os.environ.update(private, WANDB_MODE="offline", WANDB_ERROR_REPORTING="false")


@pytest.mark.heavy
def test_weights_and_biases_gets_every_step_under_one_id_across_a_resume(tmp_path):
    if not find_spec("wandb"):
        missing("wandb is not installed")
    settings = replay_settings(tmp_path, random_rollouts(steps=2, groups=2)) | {
        "report": {"wandb_project": "test", "wandb_name": "my-own-name"}
    }
    assert train(settings, "train.steps=1", prepare=_offline) == train(settings, prepare=_offline) == 0
    records = sorted(tmp_path.glob("run/wandb/offline-run-*/*.wandb"))
    assert len(records) == 2 and records[0].name == records[1].name
    for record, row in zip(records, rows(tmp_path / "run/metrics.jsonl"), strict=True):
        assert repr(row["grad_norm"]).encode() in record.read_bytes() and b"my-own-name" in record.read_bytes()
    tables = [json.loads(path.read_text()) for path in tmp_path.glob("run/wandb/offline-run-*/files/**/*.table.json")]
    assert len(tables) == 2 and all(len(one["data"]) == 4 and "advantage" in one["columns"] for one in tables)
