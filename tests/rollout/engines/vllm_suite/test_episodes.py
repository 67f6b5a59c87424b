"""Episodes on real vLLM."""

import pytest
import torch
from environments import users
from environments.chatting import USERS, chat_tokenizer
from rollout.engines.vllm_suite.jobs import assert_versions, errors, policies, small_job
from support import oracle
from support.draws import draw_prompt
from support.marks import repeat
from support.ranks import rows, write_rows
from support.runs import train
from support.spy import spy_on
from transformers import AutoModelForCausalLM, AutoTokenizer

pytestmark = pytest.mark.vllm
ENDINGS = "Yes", "Done", "Good", "Fine"


def conversation(ending):
    def asks(a, b):
        return {"role": "assistant", "content": "", "tool_calls": [{"name": "add", "arguments": {"a": a, "b": b}}]}

    turns = [{"role": "user", "content": "Sum 1, 2 and 4."}, asks(1, 2), {"role": "tool", "content": "3"}]
    return [*turns, asks(3, 4), {"role": "tool", "content": "7"}, {"role": "assistant", "content": ending}]


def learn_by_heart(folder, tokenizer, wholes, start):
    """Fits only the rows of the tokens that occur. The other 150,000 stay at 0, which is far below them."""
    model = AutoModelForCausalLM.from_pretrained(folder)
    used, ids = torch.tensor(wholes).unique(return_inverse=True)
    table = torch.nn.Parameter(model.lm_head.weight[: len(used)].detach().clone())
    optimizer = torch.optim.Adam([table, *model.model.layers.parameters()], 5e-3)
    for _ in range(150):
        hidden = model.model(inputs_embeds=table[ids[:, :-1]]).last_hidden_state[:, start - 1 :]
        rest = torch.full((*hidden.shape[:2], 1), 16.0)  # above the logarithm of their number
        logits = torch.cat([hidden @ table.T, rest], -1)
        torch.nn.functional.cross_entropy(logits.flatten(0, 1), ids[:, start:].flatten()).backward()
        optimizer.step()
        optimizer.zero_grad()
    model.resize_token_embeddings(152064, mean_resizing=False).weight.data.zero_()[used] = table.detach()
    model.generation_config.eos_token_id = tokenizer.eos_token_id
    model.save_pretrained(folder)
    tokenizer.save_pretrained(folder)


def test_three_turns_with_qwens_tokenizer_have_the_templates_ids_and_the_trainers_probabilities(
    tmp_path, public_data, record_property
):
    settings, tokenizer = (
        small_job(tmp_path, "vllm"),
        AutoTokenizer.from_pretrained(public_data / "models/Qwen2.5-7B-Instruct"),
    )
    options = {"tools": [users.add], "return_dict": False}
    wholes = [tokenizer.apply_chat_template(conversation(ending), **options)[:-1] for ending in ENDINGS]
    start = len(tokenizer.apply_chat_template(conversation("")[:1], add_generation_prompt=True, **options))
    learn_by_heart(tmp_path / "model", tokenizer, wholes, start)
    write_rows(tmp_path / "data.jsonl", [{"prompt": conversation("")[0]["content"]}])
    job = f"rollout={{tools: '{USERS}:add', stop_token_ids: null, max_response_tokens: 128}}", "train.steps=1"
    assert train(settings, *job) == 0
    recorded, model = rows(tmp_path / "run/rollouts.jsonl"), oracle.load(tmp_path / "model")
    exact = [row for row in recorded if row["prompt_ids"] + row["response_ids"] in wholes]
    assert len(exact) >= 7 and len({row["response_ids"][-2] for row in exact}) > 1
    worst = max(errors(model, row).max().item() for row in recorded)
    record_property("worst", worst)
    assert worst < 1e-4 and rows(tmp_path / "run/metrics.jsonl")[0]["rollout/logprob_gap"] < 1e-4


@pytest.mark.parametrize("engine", ["vllm", repeat("vllm_server")])
def test_episodes_go_on_across_refreshes_and_evaluations(tmp_path, engine):
    settings = small_job(tmp_path, engine, tied=False)
    chat_tokenizer().save_pretrained(tmp_path / "model")
    settings["data"]["eval"] = {"own": str(write_rows(tmp_path / "own.jsonl", [{"prompt": "Hello"}]))}
    settings["rollout"] |= {"environment": f"{USERS}:Relay", "max_staleness": 2, "max_response_tokens": 200}
    settings["rollout"] |= {"at_staleness_bound": "wait", "calls": {"timeout_seconds": 300}}
    # Step 1 cannot end until a group of step 3 has had a turn, and that group's next turn waits for step 2 to end.
    data = rows(tmp_path / "data.jsonl")
    draw_prompt(data, 0, 0).update(awaits=str(tmp_path / "begun"), lines=1)
    draw_prompt(data, 0, 4).update(writes=str(tmp_path / "begun"), awaits=str(tmp_path / "run/metrics.jsonl"), lines=2)
    write_rows(tmp_path / "data.jsonl", data)
    job = "reward.function=null", "train.steps=5", "rollout.max_sequences=5", "eval={every: 2, samples: 3}"
    models = policies(settings, spy_on(settings, [*job, f"parallel.data={2 if engine == 'vllm' else 1}"]))
    recorded = rows(tmp_path / "run/rollouts.jsonl")
    for row in recorded:
        assert_versions(models, row, 2)
    assert len(recorded) == 40 and len({tuple(row["prompt_ids"]) for row in recorded}) == 10
    carried = [row for row in recorded if row["step"] == 3 and row["versions"][0][0] == 0 < row["versions"][-1][0]]
    assert any(0 in row["response_mask"] for row in carried)
    assert [row["eval/own/turns"] > 1 for row in rows(tmp_path / "run/eval.jsonl")] == [True] * 4
