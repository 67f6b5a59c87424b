"""Small random Hugging Face checkpoints, written by transformers."""

import json

import torch
from safetensors.torch import load_file
from transformers import AutoConfig, AutoModelForCausalLM

# Heads > key-value heads > 1, three layers and a prime vocabulary: nothing divides by luck.
SHAPE = {
    "vocab_size": 101,
    "hidden_size": 64,
    "intermediate_size": 96,
    "num_hidden_layers": 3,
    "num_attention_heads": 8,
    "num_key_value_heads": 4,
    "max_position_embeddings": 256,
    "rms_norm_eps": 1e-5,
    "rope_parameters": {"rope_type": "default", "rope_theta": 300.0},
    "tie_word_embeddings": True,
}


def make_checkpoint(folder, family="qwen2", seed=0, drift=0.0, shard="1GB", tokenizer=False, dtype=None, **shape):
    """Every tensor is random, biases and norms too. `drift` moves the same seed's weights, to make a reference."""
    model = AutoModelForCausalLM.from_config(AutoConfig.for_model(family, **(SHAPE | shape)))
    base, other = torch.Generator().manual_seed(seed), torch.Generator().manual_seed(seed + 1000)
    with torch.no_grad():
        for name, value in model.named_parameters():
            noise = torch.randn(value.shape, generator=base) + drift * torch.randn(value.shape, generator=other)
            scale = (
                0.3 if value.ndim == 1 else (2 if "embed" in name or "lm_head" in name else 1) / value.shape[-1] ** 0.5
            )
            value.copy_((noise * scale + ("norm" in name)).bfloat16())  # the same weights in every type
    if tokenizer:
        from megatron_dgpo.commands.demo.build import byte_tokenizer

        byte_tokenizer().save_pretrained(folder)
    model.to(dtype or torch.float32).save_pretrained(folder, max_shard_size=shard)
    return folder


def edit_config(folder, drop=(), **changes):
    config = json.loads((folder / "config.json").read_text())
    (folder / "config.json").write_text(json.dumps({k: v for k, v in config.items() if k not in drop} | changes))


def read_tensors(folder):
    return {name: tensor for file in folder.glob("*.safetensors") for name, tensor in load_file(file).items()}
