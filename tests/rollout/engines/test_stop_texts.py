"""Stop texts against transformers' decoding of the whole turn."""

import random

import numpy as np
import pytest
from environments.chatting import chat_tokenizer
from support.stop_texts import first_stop
from transformers import LlamaTokenizer

from megatron_dgpo.config.loading import make_config
from megatron_dgpo.data.prompts import Tokenizer
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.rollout.engines.stop_texts import StopTexts

TEXTS = ["</s1>", " so", "\n\n", "日本", "<|im_start|>", "1<|im_start|>s", "o "]
PIECES = ["</", "s", "1", ">", ">\n", "\n", " ", " s", "o", "日", "本", "語", "<|im_start|>", "x"]


def sentencepiece():
    """It drops the space at the start of a text, and spells other characters with byte tokens."""
    tokens = ["<unk>", "<s>", "</s>", *(f"<0x{n:02X}>" for n in range(256)), "▁", "s", "o", "▁s"]
    tokenizer = LlamaTokenizer(vocab={token: n for n, token in enumerate(tokens)}, merges=[("▁", "s")], legacy=False)
    tokenizer.add_special_tokens({"additional_special_tokens": ["<|im_start|>"]})
    return tokenizer


@pytest.mark.parametrize("make", [lambda: chat_tokenizer([">\n", "</", " s"]), sentencepiece], ids=["bytes", "pieces"])
def test_a_turn_ends_at_the_first_token_that_completes_a_text(make, tmp_path):
    tokenizer, rng = make(), random.Random(0)
    tokenizer.save_pretrained(tmp_path)

    def spell(piece):  # The first character keeps a space from being added, and the last choice has no text.
        start = len(tokenizer.encode("#", add_special_tokens=False))
        return tokenizer.encode(f"#{piece}", add_special_tokens=False)[start:] + [9999] * rng.choice([0, 0, 0, 9])

    for text in TEXTS:
        stop, ends = StopTexts(tmp_path, [text]), []
        for _ in range(40):
            pieces = rng.choices([*PIECES, text[0], text[1:], text[:-1], text[-1]] * 2 + [text], k=24)
            prompt, turn = spell(text + text[:-1]), [n for piece in pieces for n in spell(piece)]
            lengths = range(1, len(turn) + 1)
            ends.append(next((n for n in lengths if stop.end(prompt + turn[:n], len(prompt))), None))
            assert ends[-1] == first_stop(tokenizer, turn, [text]), (text, pieces)
        assert len(set(ends)) > 5


def test_a_special_token_stays_in_the_text_if_it_is_a_stop_text_but_not_if_it_is_the_end_token(tmp_path):
    chat_tokenizer().save_pretrained(tmp_path)
    tokenizer = Tokenizer(tmp_path)
    ids = np.array(tokenizer.backend.encode("1<|endoftext|><|im_start|><|im_end|>"))
    tokenizer.keep_in_responses(["<|im_start|>", "<|im_end|>"], tokenizer.end_ids())
    assert tokenizer.decode(ids) == tokenizer.decode_with_tags(ids) == "1<|im_start|>"


@pytest.mark.parametrize("value", ["['']", "Observation:", "[1.50]", "[[a]]", '["\\ud800"]'])
def test_what_yaml_did_not_read_as_a_text_is_refused(value):
    with pytest.raises(DgpoError, match=r"rollout\.stop"):
        make_config({"output_dir": "-", "model": {"path": "-"}, "data": {"train": "-"}}, [f"rollout.stop={value}"])
