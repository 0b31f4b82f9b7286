"""The random numbers of liblinear. Numba's own generator is left to the user."""

import numpy as np

from crossbag._types import Array
from crossbag.fast.penalised.solvers._vectors import allocating, compiled, inlined

_WORD = 2**32 - 1
#: The Mersenne twister's number of words, and its lag (Matsumoto and Nishimura 1998).
_WORDS, _LAG = 624, 397


@allocating
def twister(seed: int) -> Array:
    """The state of MT19937: its words, and then the position of the next."""
    state = np.empty(_WORDS + 1, np.int64)
    state[0], state[_WORDS] = seed, 0
    for i in range(1, _WORDS):
        state[i] = (1812433253 * (state[i - 1] ^ (state[i - 1] >> 30)) + i) & _WORD
    return state


@inlined
def _next_word(state: Array) -> int:
    at = np.uintp(state[_WORDS])
    after = np.uintp(state[_WORDS] + 1 if at < _WORDS - 1 else 0)
    lagged = np.uintp(state[_WORDS] + (_LAG if at < _WORDS - _LAG else _LAG - _WORDS))
    joined = (state[at] & 0x80000000) | (state[after] & 0x7FFFFFFF)
    word = state[lagged] ^ (joined >> 1) ^ (0x9908B0DF * (joined & 1))
    state[at], state[_WORDS] = word, after
    word ^= word >> 11
    word ^= (word << 7) & 0x9D2C5680
    word ^= (word << 15) & 0xEFC60000
    return word ^ (word >> 18)  # type: ignore[no-any-return]


@compiled
def shuffle(state: Array, values: Array, count: int) -> None:
    """Shuffle the first ``count`` values, with Lemire's (2019) unbiased integers."""
    for position in range(count):
        choices = count - position
        product = _next_word(state) * choices
        while (product & _WORD) < choices and (product & _WORD) < (_WORD + 1) % choices:
            product = _next_word(state) * choices
        other = position + (product >> 32)
        values[position], values[other] = values[other], values[position]
