"""`dgpo convert`, and converted folders as models."""

import json
import os
import pickle
import resource
import runpy
import shutil
import subprocess
import sys
import time

import psutil
import pytest
import torch
from safetensors.torch import save_file
from support import ROOT
from support.checkpoints import edit_config, make_checkpoint, read_tensors
from support.ranks import on_ranks
from support.runs import assert_same_run, load_with_stock_megatron, train
from support.scenario import random_rollouts, replay_settings
from transformers import AutoConfig, AutoModelForCausalLM, AutoTokenizer

from megatron_dgpo.cli import main
from megatron_dgpo.errors import DgpoError
from megatron_dgpo.models.files.convert import convert
from megatron_dgpo.models.files.folder import open_model

TOOLS = ROOT / "tools"
MODELS = {
    "tied": {},
    "untied-bf16-sharded": {"tie_word_embeddings": False, "dtype": torch.bfloat16, "shard": "50KB"},
    "qwen3": {"family": "qwen3", "head_dim": 16},
    "llama-fp16": {"family": "llama", "dtype": torch.float16},
}


@pytest.fixture(autouse=True)
def _small_blocks(monkeypatch):
    """Makes blocks end inside heads and shards."""
    monkeypatch.setattr("megatron_dgpo.models.files.convert.BLOCK_ELEMENTS", 700)


def assert_equal_weights(one, other):
    torch.testing.assert_close(read_tensors(one), read_tensors(other), rtol=0, atol=0)


def tool(name, *arguments):
    with pytest.MonkeyPatch.context() as patch, pytest.raises(SystemExit) as ended:
        patch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(TOOLS / name), run_name="__main__")
    return ended.value.code


@pytest.mark.parametrize("name", MODELS)
def test_there_and_back_is_bit_exact_and_carries_the_tokenizer(tmp_path, name):
    source = make_checkpoint(tmp_path / "hf", tokenizer=True, **MODELS[name])
    (source / "chat_template.jinja").write_text("<{{ messages[0].content }}>")
    assert tool("hf_to_megatron.py", source, tmp_path / "megatron") == 0
    assert not list(tmp_path.glob("megatron/*.safetensors"))
    assert tool("megatron_to_hf.py", tmp_path / "megatron", tmp_path / "back") == 0
    assert_equal_weights(tmp_path / "back", source)
    for file in ("config.json", "generation_config.json", "tokenizer.json"):
        assert json.loads((tmp_path / "back" / file).read_text()) == json.loads((source / file).read_text())
    turns = [{"role": "user", "content": "x"}]
    assert AutoTokenizer.from_pretrained(tmp_path / "back").apply_chat_template(turns, tokenize=False) == "<x>"


def test_megatrons_own_description_of_the_model_reads_a_converted_folder(tmp_path):
    source = make_checkpoint(tmp_path / "hf", tie_word_embeddings=False)
    convert(str(source), tmp_path / "megatron")
    loaded, _ = on_ranks(2, load_with_stock_megatron, str(source), str(tmp_path / "megatron"))
    torch.testing.assert_close(loaded, read_tensors(source), rtol=0, atol=0)


def test_a_run_from_converted_folders_is_the_same_run_and_its_checkpoint_converts_to_its_export(tmp_path):
    settings = replay_settings(tmp_path, random_rollouts(groups=2))
    layout = ["parallel={tensor: 2, data: 3}", "model.dtype=bfloat16"]
    for name in ("policy", "reference"):
        convert(str(tmp_path / name), tmp_path / f"{name}-converted")
    converted = [f"model.path={tmp_path}/policy-converted", f"model.reference_path={tmp_path}/reference-converted"]
    assert train(settings, *layout) == train(settings, *layout, *converted, f"output_dir={tmp_path}/other") == 0
    assert_same_run(tmp_path / "run", tmp_path / "other")
    shutil.rmtree(tmp_path / "policy")  # a checkpoint needs nothing outside itself
    for number, source in enumerate(["run", "run/checkpoints/step-000001"]):
        assert main(["convert", str(tmp_path / source), str(tmp_path / str(number))]) == 0
        assert_equal_weights(tmp_path / str(number), tmp_path / "run/hf")
    assert main(["convert", str(tmp_path / "run"), str(tmp_path / "masters"), "--dtype=float32"]) == 0
    masters = AutoModelForCausalLM.from_pretrained(tmp_path / "masters").model.norm.weight
    assert masters.dtype == torch.float32 and not masters.equal(masters.bfloat16().float())


@pytest.fixture
def converted(tiny_model, tmp_path):
    convert(str(tiny_model), tmp_path / "converted")
    return tmp_path / "converted"


def test_nothing_is_overwritten_or_converted_the_wrong_way(tiny_model, converted, tmp_path, capsys):
    before = {path: path.read_bytes() for path in converted.iterdir()}
    for target in (converted, converted / "config.json"):
        with pytest.raises(DgpoError, match="already exists"):
            convert(str(tiny_model), target)
    assert before == {path: path.read_bytes() for path in converted.iterdir()}
    assert tool("hf_to_megatron.py", converted, tmp_path / "again") == 1
    assert "is already a Megatron checkpoint" in capsys.readouterr().err


def test_a_damaged_or_mislabelled_folder_is_refused(converted):
    edit_config(converted, max_position_embeddings=10**6)
    assert open_model(str(converted)).shape.max_positions == 10**6
    edit_config(converted, num_hidden_layers=1)
    with pytest.raises(DgpoError, match=r"has shape \[2, 64\], but config.json implies \[1, 64\]"):
        open_model(str(converted))
    os.truncate(converted / "__0_0.distcp", 10)
    with pytest.raises(DgpoError, match=r"__0_0\.distcp has 10 bytes"):
        open_model(str(converted))


def test_an_index_cannot_run_code(converted, tmp_path):
    class Maker:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    index = converted / ".metadata"
    index.write_bytes(pickle.dumps(Maker()).ljust(index.stat().st_size))
    with pytest.raises(DgpoError, match="not a checkpoint's index"):
        open_model(str(converted))
    assert not (tmp_path / "ran").exists()


def test_a_failed_write_leaves_nothing(tiny_model, converted, tmp_path):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    for source in (tiny_model, converted):
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, limits[1]))
        try:
            with pytest.raises(DgpoError, match=r"cannot write .*too large"):
                convert(str(source), tmp_path / "new")
        finally:
            resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        assert [path.name for path in tmp_path.iterdir()] == ["converted"]


def peak_anonymous_bytes(*arguments):
    """Beyond the imports. File-backed pages are left out, since the kernel drops them at will."""
    script = (
        "import sys, megatron_dgpo.models.files.convert, megatron_dgpo.cli as c; print(flush=True); input(); c.main()"
    )
    command = [sys.executable, "-c", script, "convert", *arguments]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as child:
        process = psutil.Process(child.pid)
        child.stdout.readline()
        seen = [process.memory_info()]
        os.write(child.stdin.fileno(), b"\n")
        while child.poll() is None:
            seen.append(process.memory_info())
            time.sleep(0.002)
    return max(info.rss - info.shared for info in seen) - (seen[0].rss - seen[0].shared)


@pytest.mark.long
def test_a_model_of_real_size_converts_in_under_half_its_size(public_data, tmp_path, record_property):
    source = tmp_path / "hf"
    source.mkdir()
    shutil.copyfile(public_data / "models/Qwen2.5-1.5B/config.json", source / "config.json")
    with torch.device("meta"):
        shapes = dict(AutoModelForCausalLM.from_config(AutoConfig.from_pretrained(source)).named_parameters())
    noise = torch.randn(1_000_003).bfloat16()  # a prime period, so no two rows or tensors line up
    tensors = {
        name: noise.roll(n).repeat(x.numel() // len(noise) + 1)[: x.numel()].view(x.shape)
        for n, (name, x) in enumerate(shapes.items())
    }
    save_file(tensors, source / "model.safetensors")
    size = (source / "model.safetensors").stat().st_size
    try:
        for one, other in ((source, tmp_path / "megatron"), (tmp_path / "megatron", tmp_path / "back")):
            record_property("share", share := peak_anonymous_bytes(one, other) / size)
            assert size > 3e9 and share < 0.5
        back = read_tensors(tmp_path / "back")
        assert back.keys() == tensors.keys() and all(back[name].equal(value) for name, value in tensors.items())
    finally:
        shutil.rmtree(tmp_path)
