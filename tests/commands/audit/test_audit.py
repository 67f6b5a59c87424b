"""`dgpo audit` on a real run of a tiny model."""

import json
import shutil
from functools import partial

import pytest
import torch
import yaml
from commands.audit import users
from support import oracle
from support.checkpoints import make_checkpoint
from support.draws import draw_prompt
from support.ranks import dgpo, redirect, rows, run_ranks, write_rows
from support.runs import train
from transformers import AutoModelForCausalLM, AutoTokenizer

from megatron_dgpo.commands.audit.preparing import Options, prepare_audit
from megatron_dgpo.commands.audit.target import find_target
from megatron_dgpo.commands.audit.verdict import verdict
from megatron_dgpo.config.algorithm import AlgorithmConfig
from megatron_dgpo.errors import DgpoError

KNOWS, PROMPTS, LENGTH = f"{users.__file__}:knows", 48, 5
PROBLEMS = [f"problem {n}" for n in range(9)]


def _audit(prepared, log, world):
    from megatron_dgpo.commands.audit.auditing import run_audit

    redirect(log)
    run_audit(prepared, world)


def run_audit_ranks(source, *overrides, step=None, prepare=None, **options):
    """Returns the exit status, the audit's folder, and what was printed."""
    options = Options(**{"prompts": PROMPTS, "rules": [KNOWS]} | options)
    prepared = prepare_audit(find_target(source, step, overrides), options, None)
    (log := source.resolve().parent / "audit-log").unlink(missing_ok=True)
    status = run_ranks(prepared.job.config.parallel.ranks, partial(_audit, prepared, log), prepare)
    return status, prepared.job.config.output_dir, log.read_text()


def audit(source, *overrides, **options):
    """Returns audit.json, and what was printed."""
    status, folder, log = run_audit_ranks(source, *overrides, **options)
    assert status == 0, log
    return json.loads((folder / "audit.json").read_text()), log


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("audit")
    settings = {
        "output_dir": str(folder / "run"),
        "model": {"path": str(make_checkpoint(folder / "model", tokenizer=True, vocab_size=326)), "dtype": "float32"},
        "data": {"train": str(write_rows(folder / "data.jsonl", [{"prompt": text} for text in PROBLEMS]))},
        "algorithm": {"weighting": "rank", "uniform_share": 0.25},
        "reward": {"function": f"{users.__file__}:reward", "workers": 1},
        "rollout": {"group_size": 4, "max_response_tokens": LENGTH, "stop_token_ids": [325], "max_sequences": 512},
        "train": {"steps": 2, "prompts_per_step": 4, "lr": 3e-4},
        "checkpoint": {"export_every": 1},
    }
    assert train(settings) == 0
    return folder / "run"


@pytest.fixture(scope="module")
def first(run):
    return audit(run)


def groups_of(run):
    saved = sorted(
        (row["prompt"], row) for row in rows(run / "audit/step-000002/samples.jsonl") if row["kind"] == "group"
    )
    tokenizer = AutoTokenizer.from_pretrained(run / "hf")
    prompts = (tokenizer.encode(draw_prompt(PROBLEMS, 1, number)) for number, _ in saved)
    return [
        [
            {"group": number, "prompt_ids": prompt, "response_ids": ids, "reward": reward}
            for ids, reward in zip(row["responses"], row["rewards"], strict=True)
        ]
        for prompt, (number, row) in zip(prompts, saved, strict=True)
    ]


def test_it_finds_the_decisive_token_and_says_so(first):
    result, log = first
    rules = result["rules"]
    assert rules[KNOWS]["lift"] > 0.8 * LENGTH and rules[KNOWS]["weight_std"] == pytest.approx(2, rel=0.05)
    assert rules["uniform"] | {"description": ""} == {
        "description": "",
        "lift": 1,
        "low": 1,
        "high": 1,
        "weight_std": 0,
    }
    assert rules["shuffled"]["weight_std"] == pytest.approx(rules["run"]["weight_std"])
    assert rules["run"]["weight_std"] == pytest.approx(0.75 * rules["rank"]["weight_std"])
    assert result["conclusive"] and f"surest lift is {KNOWS}" in log
    assert log.index("cost: up to about") < log.index("sampling 48 groups") and result["rounding_share"] is None
    for example in result["examples"]:
        values = dict(map(tuple, example["value"]))
        assert values[users.DECISIVE + 1] == values[LENGTH] == example["reward"]


def test_the_cosine_is_that_of_the_dense_gradients(run, first):
    policy, reference = oracle.load(run / "hf"), oracle.load(run.parent / "model")
    mixed, gradients = [group for group in groups_of(run) if len({row["reward"] for row in group}) > 1][:4], []
    for ranked in (True, False):
        policy.zero_grad()
        for group in mixed:
            rewards = torch.tensor([row["reward"] for row in group], dtype=torch.float64)
            for row, advantage in zip(group, (rewards - rewards.mean()) / rewards.std(), strict=True):
                p, q = (oracle.response_logits(model, row).log_softmax(-1) for model in (policy, reference))
                score = (1 - ((p + q) / 2).exp().sum(-1)) * -(p.exp() * p).sum(-1)
                weight = 0.25 + 0.75 * (2 * score.argsort().argsort() + 1) / len(score) if ranked else 1
                (advantage * weight * p[range(len(p)), row["response_ids"]]).mean().backward()
        gradients.append(torch.cat([parameter.grad.flatten() for parameter in policy.parameters()]))
    assert first[0]["gradient_cosine"] == pytest.approx(torch.cosine_similarity(*gradients, dim=0).item(), abs=1e-5)
    assert first[0]["gradient_cosine"] < 0.98


def test_it_goes_on_after_a_kill_at_another_layout(run, first, tmp_path):
    folder = shutil.copytree(run / "audit/step-000002", tmp_path / "again")
    whole = (folder / "samples.jsonl").read_text()
    (folder / "samples.jsonl").write_text(whole[: len(whole) * 9 // 10])
    result, log = audit(run / "checkpoints/step-000002", "parallel={tensor: 2, pipeline: 2}", output=folder)
    assert "groups of responses" not in log and "sets of continuations" in log
    assert sorted((folder / "samples.jsonl").read_text().splitlines()) == sorted(whole.splitlines())
    for name in ("run", "top_entropy", "tau_0.005_kappa_0", KNOWS):
        for key in ("lift", "low", "high", "weight_std"):
            assert result["rules"][name][key] == pytest.approx(first[0]["rules"][name][key], rel=1e-3)
    assert result["gradient_cosine"] == pytest.approx(first[0]["gradient_cosine"], abs=1e-5)


def test_the_rounding_share_is_near_that_of_transformers(run, first, tmp_path):
    folder = shutil.copytree(run / "audit/step-000002", tmp_path / "again")
    result, _ = audit(run, "model.dtype=bfloat16", "parallel={pipeline: 2, data: 2}", output=folder)

    @torch.no_grad()
    def distance(dtype):
        models = [
            AutoModelForCausalLM.from_pretrained(path, dtype=torch.bfloat16)
            for path in (run / "hf", run.parent / "model")
        ]
        models = [model.to(dtype) for model in models]
        logits = ([oracle.response_logits(model, group[0]) for group in groups_of(run)[:32]] for model in models)
        p, q = (torch.cat(one).double().softmax(-1) for one in logits)
        return (1 - (p * q).sqrt().sum(-1)).sum().item()

    assert result["rounding_share"] == pytest.approx(1 - distance(torch.float32) / distance(torch.bfloat16), abs=0.05)


def test_a_broken_reward_ends_the_audit_and_leaves_none_of_its_scores(run, tmp_path):
    broken = f"reward.function={users.__file__}:fails_now_and_then", "reward.on_failure=-7"
    status, _, log = run_audit_ranks(run, *broken, "reward.max_failure_rate=0.05", output=tmp_path, prompts=16)
    assert status == 1 and log.count("error: ") == 1 and "Traceback" not in log
    assert "error: the audit is past reward.max_failure_rate" in log and "the judge is down" in log
    assert not (tmp_path / "audit.json").exists()
    assert all(-7 not in row["rewards"] for path in tmp_path.glob("samples.jsonl") for row in rows(path))
    _, log = audit(run, *broken, "reward.max_failure_rate=0.9", output=tmp_path, prompts=16)
    assert "responses could not be scored; first, " in log and "the judge is down" in log


@pytest.mark.heavy
def test_by_default_a_response_that_cannot_be_scored_has_no_reward_in_the_audit(run, tmp_path):
    broken = f"reward.function={users.__file__}:fails_now_and_then", "reward.max_failure_rate=0.9"
    _, log = audit(run, *broken, output=tmp_path, prompts=16)
    assert "the judge is down" in log and "null" in (tmp_path / "samples.jsonl").read_text()


def test_a_run_whose_servers_are_gone_is_audited_with_vllm_in_the_ranks(run, tmp_path):
    copy = shutil.copytree(run, tmp_path / "run", ignore=shutil.ignore_patterns("checkpoints", "settings.jsonl"))
    served = {"engine": "vllm_server", "max_staleness": 1, "server": {"urls": ["http://127.0.0.1:1"]}}
    settings = yaml.safe_load((copy / "resolved_config.yaml").read_text())
    settings["rollout"] |= served | {"vllm": {"memory_fraction": 0.9}}
    (copy / "resolved_config.yaml").write_text(yaml.safe_dump(settings))
    rollout = find_target(copy, None, []).config.rollout
    assert (rollout.engine, rollout.server.urls, rollout.vllm.memory_fraction) == ("vllm", [], 0.7)


@pytest.mark.parametrize(("name", "sentence"), [("fipo", "need not hold in training"), ("ppo", "from its critic")])
def test_the_verdict_does_not_take_credit_that_it_cannot_see_for_grpos(first, name, sentence):
    flat = first[0] | {"rules": first[0]["rules"] | {"run": first[0]["rules"]["uniform"]}}
    assert sentence in next(verdict(flat, AlgorithmConfig(name=name)))


@pytest.mark.heavy
def test_the_command_prints_only_json_and_says_when_the_budget_is_too_small(run, tmp_path):
    done = dgpo(
        "audit",
        run,
        "--json",
        "--step=1",
        "--budget=1e3",
        f"--output={tmp_path}",
        "algorithm={name: dapo, weighting: softmax, uniform_share: 0}",
    )
    result = json.loads(done.stdout)
    assert result["step"] == 1 and 500 < result["tokens"] <= 1100 and not result["conclusive"]
    assert "budget is too small to conclude" in done.stderr and "the same weight, as GRPO does" in done.stderr
    assert result["rules"]["top_distance"]["weight_std"] > 1  # the reference is loaded though DAPO has none


@pytest.mark.parametrize(
    ("overrides", "options", "message"),
    [
        (["rollout.temperature=0.5"], {}, "holds an audit with other sampling settings"),
        ([], {"step": 7}, "the run has those of steps 1, 2"),
        ([], {"tokens": 20}, "too small to audit even one response"),
        ([], {"rules": ["top_entropy"]}, "--rule takes FILE.py:NAME"),
        (["rollout.tools=[tools.py:f]"], {}, "tools or an environment cannot be audited"),
        (["algorithm.reference_decay=0.5"], {"step": 1}, "reference moves"),
        (["algorithm.reference_reset_every=2"], {}, "every distance is 0"),
        (["model.reference_path={run}/hf"], {}, "is not the one that"),
    ],
)
def test_what_cannot_be_audited_is_refused_before_any_model_loads(run, first, overrides, options, message):
    with pytest.raises(DgpoError, match=message):
        audit(run, *(one.format(run=run) for one in overrides), **options)
