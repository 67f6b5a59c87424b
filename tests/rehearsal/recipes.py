"""Finds every shipped recipe, and shrinks it to a tiny model and a few ranks. All its other settings stay its own."""

import json
import re
from pathlib import Path

import torch
from environments.chatting import call, chat_tokenizer
from support import ROOT
from support.checkpoints import make_checkpoint, read_tensors
from support.ranks import rows, write_rows

from megatron_dgpo.config.loading import load_config
from megatron_dgpo.environments.loading import tool_schemas

RECIPES = {str(path.relative_to(ROOT / "examples")): path for path in sorted(ROOT.glob("examples/**/*.yaml"))}
NOISE = f"{Path(__file__).with_name('rewards.py')}:noise"
# vLLM's attention needs a head size of 32.
SHAPE = {"hidden_size": 128, "head_dim": 32, "num_attention_heads": 4, "num_key_value_heads": 2, "num_hidden_layers": 2}
MIXTURE = {"num_experts": 4, "num_experts_per_tok": 2, "moe_intermediate_size": 64, "norm_topk_prob": True}


def model_of(config):
    """Returns the arguments of `make_checkpoint`. No model can be downloaded, so its name must tell its kind."""
    name = config.model.path
    if config.parallel.expert > 1 or re.search(r"-A\d+B", name):
        return SHAPE | MIXTURE | {"family": "qwen3_moe", "tie_word_embeddings": False}
    family = "qwen3" if "Qwen3" in name else "qwen2" if "Qwen" in name else "llama"
    billions = re.search(r"([\d.]+)B", name)
    return SHAPE | {"family": family, "tie_word_embeddings": not billions or float(billions[1]) <= 4}


def _in_the_checkout(spec):
    return str(ROOT / spec) if spec.startswith("examples/") else spec


def shrink(config):
    """Returns the recipe's settings with smaller sizes. The paths are relative to a folder from `write_inputs`."""
    settings = config.model_dump(mode="json")
    model, parallel, rollout, train = (settings[name] for name in ("model", "parallel", "rollout", "train"))
    settings["output_dir"] = "run"
    model |= {"path": "model", "reference_path": model["reference_path"] and "teacher"}
    model["max_positions"] = model["max_positions"] and 512
    if model["yarn"]:
        model["yarn"]["original_positions"] = 128
    parallel |= {name: min(2, parallel[name]) for name in ("tensor", "pipeline", "context", "expert", "chunks")}
    # The recipes for a cluster leave the other ranks to data parallelism.
    replica = parallel["tensor"] * parallel["pipeline"] * parallel["context"]
    parallel["data"] = 2 if config.rollout.engine != "transformers" and replica <= 2 else 1
    settings["data"] |= {"train": ["train.jsonl"], "eval": {"few": "eval.jsonl"}, "prompt_template": "{question}"}

    # A random model is never right, so noise is added to give the groups an advantage.
    own = [one.model_dump() | {"function": _in_the_checkout(one.function)} for one in config.reward.functions]
    settings["reward"] |= {"function": [*(own or ["built_in"]), NOISE], "workers": 1}
    settings["reward"]["overlong_buffer"] = min(4, config.reward.overlong_buffer)
    rollout |= {"group_size": 2, "max_response_tokens": 96 if config.rollout.has_turns else 8}
    rollout |= {"tools": list(map(_in_the_checkout, rollout["tools"])), "stop_token_ids": list(range(0, 256, 6))}
    rollout["environment"] = rollout["environment"] and _in_the_checkout(rollout["environment"])
    rollout["vllm"]["tensor"] = min(2, config.rollout.vllm.tensor)
    updates = min(2, train["prompts_per_step"] // (train["prompts_per_update"] or train["prompts_per_step"]))
    train |= {
        "epochs": None,
        "steps": 2,
        "prompts_per_step": 2 * updates,
        "prompts_per_update": 2,
        "max_tokens_per_microbatch": 256,
    }
    settings["critic"]["steps_alone"] = min(1, config.critic.steps_alone)
    settings["eval"] |= {"every": 1, "samples": 1}
    settings["checkpoint"] |= {"every": 1, "export_every": config.checkpoint.export_every and 1}
    return settings


def write_inputs(config, folder, prompt_tokens=6, layers=2):
    """Writes a random model and some problems. The tokenizer has one token for each character."""
    with_paths = config.rollout.model_copy(update={"tools": list(map(_in_the_checkout, config.rollout.tools))})
    names = [schema["function"]["name"] for schema in tool_schemas(with_paths)]
    # Each call is one token, so that a random model utters some.
    tokenizer = chat_tokenizer([call(name, a=n, operation="add", b=n) for name in names for n in range(30)])
    if not config.rollout.has_turns:
        tokenizer.chat_template = "{{ messages[-1].content }}"
    dtype = getattr(torch, config.model.dtype)
    shape = model_of(config) | {"vocab_size": 326, "num_hidden_layers": layers}
    tokenizer.save_pretrained(make_checkpoint(folder / "model", dtype=dtype, **shape))
    if config.model.reference_path:  # it is deeper, and its vocabulary has more padding
        shape |= {"vocab_size": 390, "num_hidden_layers": layers + 1}
        tokenizer.save_pretrained(make_checkpoint(folder / "teacher", seed=1, dtype=dtype, **shape))
    answer = json.dumps({"numbers": [1, 2], "target": 3}) if config.reward.functions else "3"
    for name, numbers in (("train", range(20)), ("eval", range(20, 22))):
        write_rows(
            folder / f"{name}.jsonl",
            [{"prompt": f"{n}+{n}=".ljust(prompt_tokens, "?"), "answer": answer} for n in numbers],
        )


def distinct(key):
    """Returns the recipes' names. A recipe is left out if its `key(config)` is None, or repeats an earlier one's."""
    names = {}
    for name in sorted(RECIPES, key=lambda name: name.count("/")):
        if (kind := key(load_config(RECIPES[name]))) is not None:
            names.setdefault(repr(kind), name)
    return list(names.values())


def assert_trained_evaluated_and_resumed(folder, log, largest_gap):
    metrics = rows(folder / "metrics.jsonl")
    assert "resuming after step 1" in log and "Traceback" not in log
    assert [row["step"] for row in metrics] == [1, 2] and (folder / "status").read_text().strip() == "finished"
    assert [row["step"] for row in rows(folder / "eval.jsonl")] == [0, 1, 2]
    for row in metrics:
        assert row["grad_norm"] > 0 and row["updates/skipped"] == 0
        if "sft: " not in log:
            assert max(row["rollout/probe_gap"], row["rollout/logprob_gap"]) < largest_gap and not row["reward/errors"]
    assert read_tensors(folder / "hf").keys() == read_tensors(folder.parent / "model").keys()
