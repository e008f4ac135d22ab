"""Random delimited text, sound and damaged, with which to hold the C shortcuts to Python."""

import math

from pasa_core.files.delimited.shortcuts import find_rows, read_numbers

_ODD = ["", "NA", "-", "-NA", "N", "NAN", ".5", "5.", "1e", "1e999", "+1", " 1", "0x10", "é", "-0"]


def _digits(rng):
    return "".join(rng.choices("0123456789", k=rng.choice([1, 1, 1, 2, 6, 7, 8, 9, 17, 25])))


def _field(rng):
    if rng.random() < 0.03:
        return rng.choice(_ODD)
    whole = rng.choice(["", "-"]) + str(int(_digits(rng)[:18]))
    power = f"{rng.choice('eE')}{rng.randint(-280, 280)}" if rng.random() < 0.1 else ""
    return whole + rng.choice(["", f".{_digits(rng)}"]) + power


def check_chunk(kernels, rng):
    """Gives whether the shortcut took it."""
    rows, width, delimiter = rng.randint(1, 6), rng.randint(1, 5), rng.choice(",;\t|")
    lines = (delimiter.join(_field(rng) for _ in range(width)) for _ in range(rows))
    text = bytearray("\n".join(lines).encode())
    if text and rng.random() < 0.3:
        text[rng.randrange(len(text))] = rng.choice(b"\0\n,;.-e0/:\x8a\xb1\xff")
    text = bytes(text + b"\n")
    table = [line.split(delimiter.encode()) for line in text.split(b"\n")[:-1]]

    ends, fields = find_rows(text, delimiter, kernels)
    assert list(ends) == [at for at, byte in enumerate(text) if byte == ord("\n")], text
    assert list(fields) == list(map(len, table)), text

    wanted = {k: str(k) for k in rng.sample(range(width), rng.randint(1, width))}
    if (frame := read_numbers(text, delimiter, (rows, width), wanted, kernels)) is None:
        return False
    assert list(fields) == [width] * rows, text
    for k, name in wanted.items():
        expected = [None if row[k] in (b"", b"NA") else float(row[k]) for row in table]
        assert repr(frame[name].to_list()) == repr(expected), text
        assert all(value is None or math.isfinite(value) for value in expected), text
    return True
