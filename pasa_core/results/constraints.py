"""Read linear hypotheses such as "2*a - b = 1" into rows of R and c, for Rβ = c."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from pasa_core.basics.arrays import Floats
from pasa_core.basics.limits import (
    MAX_COLUMNS,
    MAX_FORMULA_DEPTH,
    MAX_HYPOTHESIS_LENGTH,
    MAX_MAGNITUDE,
)
from pasa_core.errors import ModelError, suggest

_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_SYMBOL = re.compile(r"==|[-+*/(),=]|\Z")
_QUOTED = re.compile(r"`([^`]+)`")
_UNKNOWN = re.compile(r"(?:\[[^\]]*\]|[^\s=,+*/-])+|.", re.S)
_EXAMPLE = "Write it like 'a = b', '2*a - b = 1' or 'a = 0, b = 0'."

# A token is a symbol, or a linear form: a weight for each coefficient, and then a constant.
_HypothesisToken = str | Floats


def parse_hypotheses(hypotheses: object, names: Sequence[str]) -> tuple[Floats, Floats]:
    """R and c, from a text or a list of texts. A side that stands alone is compared with 0."""
    texts = [hypotheses] if isinstance(hypotheses, str) else hypotheses
    if not (isinstance(texts, list | tuple) and texts and all(isinstance(t, str) for t in texts)):
        raise ModelError(f"A hypothesis is text, or a list of texts. {_EXAMPLE}")
    if sum(map(len, texts)) > MAX_HYPOTHESIS_LENGTH:
        raise ModelError(
            f"The hypotheses are over {MAX_HYPOTHESIS_LENGTH:,} characters long. Test fewer."
        )
    parser = _HypothesisParser(names)
    rows = list[Floats]()
    with np.errstate(all="ignore"):
        for text in texts:
            for row in parser.rows(text):
                rows.append(row)
                if len(rows) > MAX_COLUMNS:
                    raise ModelError(f"There are over {MAX_COLUMNS:,} hypotheses. Test fewer.")
    forms = np.array(rows)
    return forms[:, :-1], 0.0 - forms[:, -1]


class _HypothesisParser:
    """A recursive-descent parser, whose values are linear forms in the coefficients."""

    def __init__(self, names: Sequence[str]) -> None:
        self._places = {name: i for i, name in enumerate(names)}
        self._width = len(names) + 1
        # A name may hold any character, so the longest that fits is taken, as in statsmodels.
        longest = sorted(names, key=len, reverse=True)
        self._name = re.compile(f"(?:{'|'.join(map(re.escape, longest))})(?![\\w.\\[:])")

    def rows(self, text: str) -> Iterator[Floats]:
        """The form that each hypothesis in a text says is 0."""
        self._text = text
        self._at = 0
        self._advance()
        while True:
            left = self._sum(0)
            alone = True
            while self._take("=", "=="):
                right = self._sum(0)
                alone = False
                yield self._checked(left - right)
                left = right
            if alone:
                yield self._checked(left)
            if not self._take(","):
                break
        if not self._take(""):
            raise self._refuse("an operator is missing, or a bracket is not opened")

    def _refuse(self, why: str, remedy: str = _EXAMPLE) -> ModelError:
        return ModelError(f"Cannot read the hypothesis {self._text[:200]!r}: {why}. {remedy}")

    def _checked(self, form: Floats) -> Floats:
        """The form, unless it is too large or has no coefficient in it."""
        if not np.abs(form).max() <= MAX_MAGNITUDE:
            raise self._refuse("a number in it is too large, or it divides by 0")
        if np.abs(form[:-1]).max() < 1 / MAX_MAGNITUDE:
            raise self._refuse("no coefficient is left in it")
        return form

    def _form(self, place: int, value: float = 1.0) -> Floats:
        form = np.zeros(self._width)
        form[place] = value
        return form

    def _advance(self) -> None:
        """Read the next token. It is "" at the end."""
        text = self._text
        at = len(text) - len(text[self._at :].lstrip())
        name = self._name.match(text, at)
        number = _NUMBER.match(text, at)
        if name and number and name[0] == number[0]:
            remedy = f"Write `{name[0]}` for the one, or 0{name[0]} for the other."
            raise self._refuse(f"{name[0]} is both a coefficient and a number", remedy)
        self._next: _HypothesisToken
        if match := name:
            self._next = self._form(self._places[match[0]])
        elif (match := _QUOTED.match(text, at)) and match[1] in self._places:
            self._next = self._form(self._places[match[1]])
        elif match := number:
            self._next = self._form(-1, float(match[0]))
        elif match := _SYMBOL.match(text, at):
            self._next = match[0]
        else:
            word = _UNKNOWN.findall(text[at : at + 300])[0]
            raise self._refuse(f"there is no coefficient {word!r}", suggest(word, self._places))
        self._at = match.end()

    def _take(self, *symbols: str) -> str | None:
        """Pass the next token, if it is among these."""
        if not isinstance(token := self._next, str) or token not in symbols:
            return None
        self._advance()
        return token or "end"

    def _sum(self, depth: int) -> Floats:
        form = self._product(depth)
        while sign := self._take("+", "-"):
            form = form + self._product(depth) * (1 if sign == "+" else -1)
        return form

    def _product(self, depth: int) -> Floats:
        form = self._atom(depth)
        while operator := self._take("*", "/"):
            other = self._atom(depth)
            if operator == "*" and other[:-1].any():
                form, other = other, form
            if other[:-1].any():
                raise self._refuse("it is not linear in the coefficients")
            form = form * other[-1] if operator == "*" else form / other[-1]
        return form

    def _atom(self, depth: int) -> Floats:
        if depth > MAX_FORMULA_DEPTH:
            raise self._refuse(f"it nests more than {MAX_FORMULA_DEPTH} deep")
        if sign := self._take("+", "-"):
            return self._atom(depth + 1) * (1 if sign == "+" else -1)
        if self._take("("):
            form = self._sum(depth + 1)
            if not self._take(")"):
                raise self._refuse("a bracket is not closed")
            return form
        if isinstance(token := self._next, str):
            raise self._refuse("a coefficient or a number is missing")
        self._advance()
        return token
