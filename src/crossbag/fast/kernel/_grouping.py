"""Put a node's rows in the order of one feature, without comparing them.

Each row flags its rank in a bitset. The number of flags below a row's own is then its place among
the node's distinct values: its group.
"""

from crossbag.fast.kernel._layout import COUNT, WIDTH, Buffer, Work
from crossbag.fast.kernel._machine import (
    add_row,
    bits_below,
    count_bits,
    drop_lowest_bit,
    inlined,
    lowest_bit,
)


@inlined
def group_rows(work: Work, codes: Buffer, n_ranks: int, size: int) -> int:
    """Fill ``groups`` and ``group_ranks``, put each row's group in ``keys``, and count groups."""
    keys, flags, flagged_words = work.keys, work.flags, work.flagged_words
    n_words = (n_ranks + 63) >> 6
    n_groups = 0
    if n_words <= size:
        for i in range(size):
            rank = keys[i] = codes[work.rows[i]]
            flags[rank >> 6] |= 1 << (rank & 63)
        for word in range(n_words):
            n_groups = _take_word(work, word, n_groups)
    else:
        # Most words stay empty, so a second bitset says which to visit.
        for i in range(size):
            rank = keys[i] = codes[work.rows[i]]
            flags[rank >> 6] |= 1 << (rank & 63)
            flagged_words[rank >> 12] |= 1 << (rank >> 6 & 63)
        for block in range((n_words + 63) >> 6):
            pending = flagged_words[block]
            flagged_words[block] = 0
            while pending:
                n_groups = _take_word(work, 64 * block + lowest_bit(pending), n_groups)
                pending = drop_lowest_bit(pending)
    for cell in range(WIDTH * n_groups):
        work.groups[cell] = 0.0
    for i in range(size):
        rank = keys[i]
        below = work.words[rank >> 6] & bits_below(rank & 63)
        group = work.groups_before[rank >> 6] + count_bits(below)
        keys[i] = group
        work.group_ranks[group] = rank
        add_row(work.groups, group, work.sums, i)
    return n_groups


@inlined
def _take_word(work: Work, word: int, n_groups: int) -> int:
    flags = work.words[word] = work.flags[word]
    work.flags[word] = 0
    work.groups_before[word] = n_groups
    return n_groups + count_bits(flags)


@inlined
def order_rows(work: Work, n_groups: int, size: int) -> None:
    """List the grouped rows in ``order``, group after group, up to each of ``group_ends``."""
    start = 0
    for group in range(n_groups):
        work.group_ends[group] = start
        start += int(work.groups[WIDTH * group + COUNT])
    for i in range(size):
        place = work.group_ends[work.keys[i]]
        work.order[place] = i
        work.group_ends[work.keys[i]] = place + 1
