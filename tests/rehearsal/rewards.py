import zlib


def noise(prompt, response, answer):
    return zlib.crc32(response.encode()) / 2**31 - 1
