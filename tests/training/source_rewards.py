import zlib


def noise(prompt, response, answer):
    score = zlib.crc32(response.encode()) / 2**32 - 0.5
    return {"score": score, "accuracy": score > 0, "length": len(response)}


def of_the_group(completions, bonus, **others):
    return [extra + len(completions) + n / 10 for n, extra in enumerate(bonus)]
