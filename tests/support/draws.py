import numpy as np


def draw_prompt(prompts, seed, draw):
    """The order of a run with one source, which released checkpoints depend on."""
    epoch, index = divmod(draw, len(prompts))
    return prompts[int(np.random.default_rng([seed, epoch]).permutation(len(prompts))[index])]
