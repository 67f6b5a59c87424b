"""A reward that one token decides, and a credit rule that knows which."""

DECISIVE = 2


def reward(completion_ids, **_):
    return [float(len(ids) > DECISIVE and ids[DECISIVE] % 2) for ids in completion_ids]


def fails_now_and_then(prompt, response, answer):
    if len(response) % 5 == 0:
        raise ConnectionError("the judge is down")
    return float(len(response) % 2)


def knows(response):
    import torch  # the reward's workers import this file too

    weights = (torch.arange(len(response.token_ids)) == DECISIVE).float()
    return weights / weights.mean() if weights.any() else weights + 1
