"""SFT's rows, and the ids that it trains on."""

import numpy as np
import pytest
from environments.chatting import chat_tokenizer
from support.checkpoints import make_checkpoint
from support.ranks import write_rows
from transformers import AutoTokenizer

from megatron_dgpo.config.loading import make_config
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.training.job import prepare_job

TOOLS = [{"type": "function", "function": {"name": "add", "parameters": {}}}]
CALL = {"type": "function", "function": {"name": "add", "arguments": {"a": 1}}}
TALK = [
    {"role": "user", "content": "Add."},
    {"role": "assistant", "content": "", "tool_calls": [CALL]},
    {"role": "tool", "content": "2"},
    {"role": "assistant", "content": "<think>\nhm\n</think>\n\nIt is 2."},
    {"role": "user", "content": "Sure?"},
    {"role": "assistant", "content": "Yes."},
]


def load(folder, model, items, *overrides):
    data = {"train": str(write_rows(folder / "rows.jsonl", items))}
    settings = {
        "output_dir": str(folder / "run"),
        "model": {"path": str(model)},
        "algorithm": {"name": "sft"},
        "data": data,
    }
    return prepare_job(make_config(settings, overrides))


def texts(job):
    """Returns each row's whole text, and the part that is trained on."""
    samples, decode = [one.as_sample() for one in job.source.train], job.source.tokenizer.backend.decode
    return [(decode(np.append(x.prompt_ids, x.response_ids)), decode(x.trained(x.response_ids))) for x in samples]


def test_prompt_and_response_without_a_template_keep_repeats_and_count_long_rows(tmp_path, tiny_model):
    items = [{"prompt": "1+1=", "completion": 2}] * 2 + [{"prompt": "2+2=", "completion": "4" * 300}]
    job = load(tmp_path, tiny_model, items)
    assert texts(job) == [("1+1=2<|endoftext|>", "2<|endoftext|>")] * 2
    assert any("1 conversation(s) of more than 256 tokens are left out; the longest has 305" in x for x in job.notes)
    with pytest.raises(DgpoError, match=r"line 2: found no reply.*answer_column"):
        load(tmp_path, tiny_model, [items[0], {"prompt": "3+3="}])
    with pytest.raises(DgpoError, match="several replies needs a chat template"):
        load(tmp_path, tiny_model, [{"messages": [TALK[0], *TALK[3:]]}])


def test_a_reply_may_be_messages_and_what_follows_the_last_is_left_out(tmp_path):
    chat_tokenizer([]).save_pretrained(model := make_checkpoint(tmp_path / "model", vocab_size=326))
    job = load(tmp_path, model, [{"prompt": TALK[:1], "completion": [TALK[-1], *TALK[4:], TALK[4]]}])
    ((whole, trained),) = texts(job)
    assert trained == "Yes.<|im_end|>" * 2 and whole.count("Sure?") == 1
    assert any("messages after the assistant's last reply" in note for note in job.notes)


def test_a_system_prompt_moves_no_field_and_a_reply_decides_no_template(tmp_path):
    tokenizer = chat_tokenizer([])
    tokenizer.chat_template = (  # like Llama's, it asks for tool calls before it looks at the role
        "{% for one in messages %}{{ one.role }}:{{ 'call' if 'tool_calls' in one else one.content }}<|im_end|>"
        "{% endfor %}{% if add_generation_prompt %}assistant:{% endif %}"
    )
    tokenizer.save_pretrained(model := make_checkpoint(tmp_path / "model", vocab_size=326))
    replies = TALK[1], {"role": "assistant", "content": "\\boxed{2}"}, '{"from": "Paris"}'
    items = [{"prompt": "Add.", "response": reply} for reply in replies]
    found = texts(load(tmp_path, model, items, "data={system_prompt: Hi, prompt_template: boxed}"))
    assert [trained for _, trained in found] == [f"{x}<|im_end|>" for x in ("call", "\\boxed{2}", replies[2])]
    assert len({whole.removesuffix(trained) for whole, trained in found}) == 1 and "Add." in found[0][0]
    with pytest.raises(DgpoError, match="the column response holds another"):
        load(tmp_path, model, [{"prompt": TALK[4:], "response": "No."}])


def _with_tokenizer(folder, source):
    tokenizer = AutoTokenizer.from_pretrained(source)
    shape = {"hidden_size": 16, "num_hidden_layers": 1, "max_position_embeddings": 1024}
    tokenizer.save_pretrained(make_checkpoint(folder / "model", vocab_size=len(tokenizer), **shape))
    return tokenizer


@pytest.mark.heavy
def test_qwens_own_template_with_tools_and_several_turns(tmp_path, public_data):
    tokenizer = _with_tokenizer(tmp_path, public_data / "models/Qwen2.5-7B-Instruct")
    job = load(tmp_path, tmp_path / "model", [{"messages": TALK, "tools": TOOLS}])
    sample = job.source.train[0].as_sample()
    # This template never rewrites a turn, so the ids are its own, without the line break after the last end token.
    assert [*sample.prompt_ids, *sample.response_ids] == tokenizer.apply_chat_template(TALK, tools=TOOLS)["input_ids"][
        :-1
    ]
    call = '<tool_call>\n{"name": "add", "arguments": {"a": 1}}\n</tool_call>'
    assert texts(job)[0][1] == "<|im_end|>".join([call, TALK[3]["content"], "Yes.", ""])


def test_a_template_that_drops_old_thinking_does_not_change_what_was_generated(tmp_path):
    tokenizer = chat_tokenizer([])
    tokenizer.chat_template = (
        "{% for one in messages %}<|im_start|>{{ one.role }}\n{{ one.content.split('</think>')[-1] }}<|im_end|>\n"
        "{% endfor %}{% if add_generation_prompt %}<|im_start|>assistant\n<think>\n{% endif %}"
    )
    tokenizer.save_pretrained(model := make_checkpoint(tmp_path / "model", vocab_size=326))
    ((whole, trained),) = texts(load(tmp_path, model, [{"messages": [TALK[0], TALK[3]] * 2}]))
    assert trained == "hm\n</think>\n\nIt is 2.<|im_end|>" * 2 and whole.count("<think>\nhm") == 2
