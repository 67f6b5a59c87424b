"""The time and memory of one update of a recipe, with every sequence at its longest, beside the plan's.

    python benchmarks/full_length.py examples/one_node.yaml [--tiny] [dotted.key=value ...]

The model is random, in the shape of the Qwen2.5 that the recipe names, and the responses are replayed. An update of
short sequences comes first, to compile the kernels. The plan's time does not count what shared prompts save, and its
reserve stands for all that a GPU holds beside tensors. --tiny shrinks the model and the lengths, for CPUs.
"""

import argparse
import tempfile
from pathlib import Path

import psutil
import torch
from device import CUDA, describe
from random_qwen import SIZES, write_model, write_rollouts
from trainers import ours

from megatron_dgpo.config.loading import load_config
from megatron_dgpo.config.schema import Config
from megatron_dgpo.models.files.folder import read_architecture
from megatron_dgpo.models.files.lora import adapted_shapes
from megatron_dgpo.training.planning.devices import H20, find_device
from megatron_dgpo.training.planning.layouts import Estimate, Hardware, estimate
from megatron_dgpo.training.planning.memory import ASSUMED_PROMPT_TOKENS, RESERVE, Workload
from megatron_dgpo.training.planning.responses import Responses

TINY = ["data.max_prompt_tokens=16", "rollout.max_response_tokens=48", "reward.overlong_buffer=8"]
TINY.append("train.max_tokens_per_microbatch=256")
_WARM_UP_LENGTHS = 16, 32


def this_device() -> Hardware:
    """A device that the plan does not know is planned at an H20's rates."""
    if not CUDA:
        return Hardware(1, 1, psutil.virtual_memory().total + RESERVE)
    properties = torch.cuda.get_device_properties(0)
    device = find_device(properties.name.replace("PCIe", ""))  # the SXM module's rates are the nearest that we have
    return Hardware(1, 1, properties.total_memory, device=device or H20)


def planned(config: Config, hardware: Hardware, prompt: int, response: int) -> Estimate:
    base = read_architecture(config.model.path, config.model)[1]
    work = Workload(config, adapted_shapes(config, base)[0], base, device=hardware.device)
    return estimate(work, config.parallel.layout, hardware, Responses(response, response, 1, sigma=0, prompt=prompt))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("recipe", type=Path)
    parser.add_argument("overrides", nargs="*", default=[], metavar="dotted.key=value")
    parser.add_argument("--tiny", action="store_true")
    args = parser.parse_intermixed_args()
    overrides = [*TINY, *args.overrides] if args.tiny else args.overrides
    recipe, hardware = load_config(args.recipe, overrides), this_device()
    size = "tiny" if args.tiny else next((one for one in SIZES if f"Qwen2.5-{one}" in recipe.model.path), None)
    if size is None or recipe.parallel.ranks > 1 or recipe.algorithm.spec.needs_critic or recipe.model.reference_path:
        parser.error(f"the recipe must train one model on one GPU: Qwen2.5-{', '.join(list(SIZES)[1:])}")
    groups = recipe.train.prompts_per_update or recipe.train.prompts_per_step
    longest = recipe.data.max_prompt_tokens or ASSUMED_PROMPT_TOKENS, recipe.rollout.max_response_tokens
    with tempfile.TemporaryDirectory() as folder:
        model, recording = write_model(Path(folder, "model"), size), Path(folder, "rollouts.jsonl")
        write_rollouts(recording, size, groups, recipe.rollout.group_size, [_WARM_UP_LENGTHS, longest])
        replay = (
            f"rollout={{engine: replay, replay_path: {recording}}}",
            f"train={{steps: 2, prompts_per_step: {groups}}}",
        )
        config = load_config(args.recipe, [*overrides, *replay, f"model.path={model}", f"output_dir={folder}/run"])
        plan, run = planned(config, hardware, *longest), ours(config)

    step, memory = run.steps[-1], plan.peak("training")
    rows = {
        "The reference's pass, seconds": (step["time/reference"], plan.seconds["reference"]),
        "The update, seconds": (step["time/update"], plan.seconds["update"]),
        "Tensors, GB": (run.peak_bytes / 1e9, (memory - RESERVE) / 1e9),
    }
    if CUDA:
        rows["All of the GPU's memory, GB"] = run.device_bytes / 1e9, memory / 1e9
    print(f"| {args.recipe.name} | Measured | The plan for one {hardware.device.name} | Measured / plan |")
    print("|---|---|---|---|")
    for name, (measured, expected) in rows.items():
        print(f"| {name} | {measured:.3g} | {expected:.3g} | {measured / expected:.2f} |")
    lengths = f"{groups} x {recipe.rollout.group_size} sequences of {longest[0]:,} + {longest[1]:,} tokens"
    speed = f"{step['perf/tokens_per_second_per_gpu']:,.0f} tokens a second"
    print(f"{lengths}, {speed}, {step['perf/shared_prompt_saving']:.0%} saved by shared prompts ({size}, {describe()})")


if __name__ == "__main__":
    main()
