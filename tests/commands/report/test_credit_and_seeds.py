"""The report's groups of seeds, its audit and its sums of credit, from files that are written by the test."""

import html
import json
import re

import pytest
from commands.report.test_report import HOSTILE
from support.ranks import write_rows

from megatron_dgpo.cli import main

T_95_TWO_DEGREES = 4.303  # from a table of Student's distribution


def write_run(folder, name, seed, scores):
    folder.mkdir()
    write_rows(folder / "metrics.jsonl", [{"step": 1, "reward/mean": 0}])
    keys = [f"eval/sums/{key}{end}" for key in ("avg", "cons", "pass") for end in ("", "_low", "_high")]
    write_rows(folder / "eval.jsonl", [{"step": n} | dict.fromkeys(keys, avg) for n, avg in enumerate(scores)])
    (folder / "resolved_config.yaml").write_text(f"seed: {seed}\noutput_dir: {folder}\nalgorithm: {{name: {name}}}")
    return folder


def page_of(*runs):
    output = runs[0].parent / "report.html"
    assert main(["report", *map(str, runs), "--output", str(output)]) == 0
    return output.read_text(encoding="utf-8")


def cells(page, marker):
    """Returns the text of each cell in the rows of the table that has `marker`."""
    table = page.split(marker)[1].split("</table>")[0]
    rows = (re.findall(r"<t[hd][^>]*>(.*?)</t[hd]>", row, re.DOTALL) for row in table.split("<tr>")[1:])
    return [[html.unescape(re.sub("<[^>]+>", " ", cell)).strip() for cell in row] for row in rows]


def test_seeds_are_grouped_and_differences_are_paired(tmp_path):
    finals = {"grpo": {0: 0.3, 1: 0.5, 2: 0.7}, "dgpo": {2: 0.73, 0: 0.31, 1: 0.52}}
    runs = [
        write_run(tmp_path / f"{name}{seed}", name, seed, [0.1, final])
        for name, seeds in finals.items()
        for seed, final in seeds.items()
    ]
    repeat = write_run(tmp_path / "repeat", "grpo", 0, [0.1, 0.4])
    *_, grpo, dgpo, alone = cells(page_of(*runs, repeat), 'id="seeds"')
    assert grpo[:2] == ["grpo0 and 2 other seeds", "10.0 ± 0.0 step 0, 3 seeds"]
    assert grpo[2:] == [f"50.0 ± {T_95_TWO_DEGREES * 20 / 3**0.5:.1f} step 1, 3 seeds", ""]
    assert dgpo[3] == f"+2.0 ± {T_95_TWO_DEGREES / 3**0.5:.1f} step 1, 3 seeds"
    assert alone[0] == "repeat" and alone[3] == "+10.0 step 1, 1 seed"
    assert 'id="seeds"' not in page_of(runs[0], runs[3])


@pytest.mark.parametrize(("decay", "grouped"), [("none", True), ("cosine", False)])
def test_runs_of_other_lengths_are_seeds_of_one_experiment_only_without_a_schedule(tmp_path, decay, grouped):
    runs = [write_run(tmp_path / f"run{seed}", "dgpo", seed, [0.1, 0.2]) for seed in (0, 1)]
    for run, steps in zip(runs, (10, 20), strict=True):
        with (run / "resolved_config.yaml").open("a") as file:
            file.write(f"\ntrain: {{steps: {steps}, lr_decay: {decay}}}")
    assert ('id="seeds"' in page_of(*runs)) == grouped


def test_credit_is_shown_by_position_token_and_sign(tmp_path):
    def sums(positive, negative, uniform):
        signs = {"positive": positive, "negative": negative}
        return {sign: {"count": 1, "credit": credit, "uniform": uniform} for sign, credit in signs.items()}

    run = write_run(tmp_path / "run", "dgpo", 0, [0.1])
    row = {"positions": [sums(4, 2, 2), sums(1, 1, 2)], "tokens": [{"id": 7, "text": HOSTILE} | sums(2, 1, 0.5)]}
    write_rows(run / "credit_sums.jsonl", [{"step": 1} | row])
    page = page_of(run)
    assert cells(page, 'class="positions"')[1:] == [
        ["0% to 50%", "50.0%", "25.0%", "1.500"],
        ["50% to 100%", "12.5%", "12.5%", "0.500"],
        ["All", "62.5%", "37.5%", "1.000"],
    ]
    assert cells(page, 'class="tokens"')[1:] == [[HOSTILE, "25.0%", "12.5%", "3.000"]] and "<img" not in page


@pytest.mark.parametrize(("weights", "heat"), [([1.0004, 0.9996], "0.00"), ([1.9, 0.1], "0.40")])
def test_an_audit_has_its_lifts_and_value_curves_and_equal_weights_stay_pale(tmp_path, capsys, weights, heat):
    run = write_run(tmp_path / "run", "dgpo", 0, [0.1])
    example = {"prompt": "p", "reward": -1, "advantage": -0.5, "tokens": ["a", HOSTILE], "weight": weights}
    example |= {"divergence": [0, 0], "entropy": [1, 1], "value": [[0, 0.5], [1, 1], [2, -1]]}
    rule = {"description": "Your rule", "lift": 2, "low": 1.5, "high": 2.5, "weight_std": 0.9}
    audit = {"step": 1, "prompts": 9, "verdict": [HOSTILE], "rules": {f"{HOSTILE}:f": rule}, "examples": [example]}
    (path := run / "audit/step-000001/audit.json").parent.mkdir(parents=True)
    path.write_text(json.dumps(audit))
    page = page_of(run)
    assert cells(page, 'class="lifts"')[1] == [f"{HOSTILE}:f", "2.000", "1.500 to 2.500", "0.9", ""]
    assert re.findall(r'cx="([\d.]+)%" cy="([\d.]+)%"', page) == [("0.0", "25.0"), ("50.0", "0.0"), ("100.0", "100.0")]
    assert re.search(r"--h:([\d.]+)", page)[1] == heat and ("all but equal" in page) == (heat == "0.00")
    assert "discouraged most" in page and "<img" not in page

    path.write_text(json.dumps({"step": 1}))
    assert main(["report", str(run), "--output", str(tmp_path / "other.html")]) == 1
    assert "an audit.json is incomplete" in capsys.readouterr().err
