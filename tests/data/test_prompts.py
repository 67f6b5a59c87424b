"""From problems to token ids and back."""

import io
import json
import shutil

import numpy as np
import pytest
import sentencepiece
from support.checkpoints import edit_config

from megatron_dgpo.data.order import Order
from megatron_dgpo.data.problems import Problem
from megatron_dgpo.data.prompts import Tokenizer
from megatron_dgpo.training.monitoring.token_credit import token_texts

ONE = Problem((("user", "1\u2028+\x851"),), "2")


def test_every_end_token_is_found_and_ids_beyond_the_tokenizer_have_no_text(tiny_model, tmp_path):
    folder = shutil.copytree(tiny_model, tmp_path / "model")
    edit_config(folder, eos_token_id=7)
    (folder / "generation_config.json").write_text('{"eos_token_id": [9, 7]}')
    tokenizer = Tokenizer(folder)
    assert tokenizer.end_ids() == [7, 9, 261]
    assert tokenizer.decode(np.array([*tokenizer.backend.encode("hi"), 300, 261])) == "hi"


def test_the_chat_template_is_used_if_there_is_one(tiny_model):
    tokenizer = Tokenizer(tiny_model)

    def text(chat_template):
        return tokenizer.decode(tokenizer.encode([ONE], chat_template)[0].ids)

    assert text(True) == ONE.question
    tokenizer.backend.chat_template = "[{{ messages[0].content }}]{{ '>' if add_generation_prompt }}"
    assert (text(True), text(False)) == (f"[{ONE.question}]>", ONE.question)


def test_each_epoch_is_a_new_order_of_every_prompt():
    first, second = ([Order((20,), 0).problem(start + n) for n in range(20)] for start in (0, 20))
    assert sorted(first) == sorted(second) == list(range(20))
    assert first != second != [Order((20,), 1).problem(20 + n) for n in range(20)]


def test_a_chat_template_is_not_applied_twice(public_data):
    tokenizer = Tokenizer(public_data / "models/Qwen2.5-7B-Instruct")
    once, _ = tokenizer.render(ONE, True)
    plain, formatted = tokenizer.encode([ONE, Problem((("user", once),), "2")], True)
    assert once.count("<|im_start|>user") == 1 and plain.ids.tolist() == formatted.ids.tolist()


def test_a_sentencepiece_tokenizer_of_a_base_model(tmp_path):
    lines, trained = [f"what is {a} plus {a * 7}? Answer: {a * 8}" for a in range(200)], io.BytesIO()
    options = {"vocab_size": 330, "model_type": "bpe", "byte_fallback": True, "normalization_rule_name": "identity"}
    sentencepiece.SentencePieceTrainer.train(
        sentence_iterator=iter(lines), model_writer=trained, minloglevel=2, **options
    )
    (tmp_path / "tokenizer.model").write_bytes(trained.getvalue())
    (tmp_path / "tokenizer_config.json").write_text(
        json.dumps({"tokenizer_class": "LlamaTokenizer", "add_bos_token": True})
    )
    text, tokenizer = "what is 12 plus \u4e03? Answer: 19", Tokenizer(tmp_path)
    (prompt,) = tokenizer.encode([Problem((("user", text),), "19")], True)
    assert prompt.ids.tolist() == [
        1,
        *sentencepiece.SentencePieceProcessor(model_proto=trained.getvalue()).encode(text),
    ]
    assert tokenizer.decode(prompt.ids) == "".join(filter(None, token_texts(prompt.ids[1:], tokenizer.decode))) == text
    assert tokenizer.end_ids() == [2]


@pytest.mark.parametrize(
    ("text", "pieces"), [("a\u4e2db", ["a", None, None, "\u4e2d", "b"]), ("\U0001f600", [None] * 3 + ["\U0001f600"])]
)
def test_tokens_that_split_a_character(tiny_model, text, pieces):
    tokenizer = Tokenizer(tiny_model)
    assert token_texts(np.array(tokenizer.backend.encode(text)), tokenizer.decode) == pieces
