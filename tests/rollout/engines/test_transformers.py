"""The embedded engine against uncached transformers."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from support import oracle
from support.stop_texts import first_stop
from transformers import AutoTokenizer

from megatron_dgpo.config.loading import make_config
from megatron_dgpo.models.files.folder import open_model
from megatron_dgpo.rollout.engines.interface import Request
from megatron_dgpo.rollout.engines.transformers_engine import TransformersReplica, sample
from megatron_dgpo.runtime.world import World

PROMPTS = [[5, 6, 7, 8, 9], [0], [0, 0, 40]]  # 0 is also what the batch is padded with
STOPS = list(range(0, 326, 9))


def generate(model, requests, rank=0, size=1, batch=128, stop=()):
    rollout = {"max_response_tokens": 12, "max_sequences": batch, "stop": list(stop)}
    settings = {
        "output_dir": "-",
        "model": {"path": "-", "dtype": "float32"},
        "data": {"train": "-"},
        "rollout": rollout,
    }
    world = World(0, 1, torch.device("cpu"), None, None)
    folder = open_model(str(model))
    generator = TransformersReplica(folder, make_config(settings), STOPS, world)
    with generator.serving(folder):
        mine, done = range(rank, len(requests), size), {}
        for index in mine:
            generator.add(index, requests[index])
        while len(done) < len(mine):
            done.update(generator.step())
        return done


def requests(temperature=0.7, count=6):
    return [
        Request(np.array(p, np.int32), 10 * i + n, temperature, 1.0, 12)
        for i, p in enumerate(PROMPTS)
        for n in range(count)
    ]


def dense_logits(model, request, completion):
    row = {"prompt_ids": request.prompt_ids.tolist(), "response_ids": completion.response_ids.tolist()}
    return oracle.response_logits(model, row).detach()


def test_log_probabilities_and_stops(tiny_model):
    asked, model = requests(), oracle.load(tiny_model)
    completions = generate(tiny_model, asked)
    assert sorted(completions) == list(range(len(asked)))
    for index, done in completions.items():
        ids = done.response_ids.tolist()
        expected = (dense_logits(model, asked[index], done) / 0.7).log_softmax(-1)[range(len(ids)), ids]
        np.testing.assert_allclose(done.logprobs, expected, atol=1e-4)
        assert not set(ids[:-1]) & set(STOPS)
        assert (ids[-1] not in STOPS and len(ids) == 12) if done.truncated else ids[-1] in STOPS
    assert {done.truncated for done in completions.values()} == {True, False}


def test_what_requests_have_in_common_is_computed_once(tiny_model, monkeypatch):
    beginning, computed = list(range(50, 80)), []
    asked = [
        Request(np.array(beginning + own, np.int32), n, 0.7, 1.0, 2) for own in ([], [1, 2], [3]) for n in range(4)
    ]

    def forward(self, inputs, *rest, real=TransformersReplica._forward):
        computed.append(tuple(inputs.shape))
        return real(self, inputs, *rest)

    monkeypatch.setattr(TransformersReplica, "_forward", forward)
    model = oracle.load(tiny_model)
    for index, done in generate(tiny_model, asked).items():
        expected = (dense_logits(model, asked[index], done) / 0.7).log_softmax(-1)
        np.testing.assert_allclose(done.logprobs, expected[range(len(expected)), done.response_ids], atol=1e-4)
    assert computed[:2] == [(1, 29), (3, 3)]


def test_a_stop_text_cuts_a_response_short_and_changes_none_of_its_ids(tiny_model):
    tokenizer, free = AutoTokenizer.from_pretrained(tiny_model), generate(tiny_model, requests())
    pairs = [tokenizer.decode(done.response_ids[n : n + 2]) for done in free.values() for n in (2, 10)]
    texts, ends = [text for text in pairs if text and "\ufffd" not in text], set()
    for index, done in generate(tiny_model, requests(), stop=texts).items():
        ends.add(end := first_stop(tokenizer, free[index].response_ids, texts))
        assert done.response_ids.tolist() == free[index].response_ids[:end].tolist()
        assert done.truncated == (free[index].truncated and end is None)
    assert len(ends) > 2 and None in ends


def test_a_stop_text_may_begin_before_the_point_at_which_a_response_resumes(tiny_model):
    tokenizer = AutoTokenizer.from_pretrained(tiny_model)
    asked = [Request(np.array(tokenizer.encode("a"), np.int32), seed, 1.0, 1.0, 3) for seed in range(20)]
    seed, free = next(
        (seed, done.response_ids)
        for seed, done in generate(tiny_model, asked).items()
        if len(done.response_ids) == 3 and tokenizer.decode(done.response_ids[:1]).isalnum()
    )
    text = "a" + tokenizer.decode(free[:1])
    done = generate(tiny_model, [replace(asked[seed], resumed_tokens=1), asked[seed]], stop=[text])
    assert [len(done[n].response_ids) for n in (0, 1)] == [1, 3]


def test_greedy(tiny_model):
    asked, model = requests(temperature=0, count=1), oracle.load(tiny_model)
    for index, done in generate(tiny_model, asked).items():
        assert dense_logits(model, asked[index], done).argmax(-1).tolist() == done.response_ids.tolist()


def test_responses_do_not_depend_on_ranks_or_batching(tiny_model):
    def ids(completions):
        return {index: done.response_ids.tolist() for index, done in completions.items()}

    shares = [ids(generate(tiny_model, requests(), rank, 4, batch=2)) for rank in range(4)]
    assert sum(map(len, shares)) == 18
    assert shares[0] | shares[1] | shares[2] | shares[3] == ids(generate(tiny_model, requests()))


@pytest.mark.parametrize(("top_p", "expected"), [(1.0, [0.1, 0.5, 0, 0.3, 0.1]), (0.7, [0, 0.625, 0, 0.375, 0])])
def test_tokens_are_drawn_in_proportion(top_p, expected):
    logits = (torch.tensor([0.1, 0.5, 0, 0.3, 0.1]).log() * 2).expand(1000, 5)
    noise = torch.arange(1000, dtype=torch.float64) / 1000
    chosen, logprob = sample(logits, torch.full((1000,), 2.0), torch.full((1000,), top_p), noise)
    assert (chosen.bincount(minlength=5) / 1000).tolist() == pytest.approx(expected, abs=0.002)
    torch.testing.assert_close(logprob.exp(), torch.tensor(expected)[chosen])


def test_an_abort_leaves_the_other_responses_as_they_were(tiny_model):
    asked, folder = requests(), open_model(str(tiny_model))
    config = make_config({"output_dir": "-", "model": {"path": "-", "dtype": "float32"}, "data": {"train": "-"}})
    generator, done = TransformersReplica(folder, config, STOPS, World(0, 1, torch.device("cpu"), None, None)), {}
    with generator.serving(folder):
        for index, request in enumerate(asked):
            generator.add(index, request)
        done.update(generator.step())
        generator.abort(aborted := [index for index in range(0, len(asked), 2) if index not in done])
        while len(done) < len(asked) - len(aborted):
            done.update(generator.step())
    whole = generate(tiny_model, asked)
    assert aborted and all(np.array_equal(one.response_ids, whole[index].response_ids) for index, one in done.items())
    assert generator.load().tokens == len(aborted) + sum(len(one.response_ids) for one in done.values())
