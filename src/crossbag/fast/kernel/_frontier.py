"""The nodes that wait for their turn under ``max_leaf_nodes``: a heap, with most gain on top."""

from typing import Any

from crossbag.fast.kernel._machine import compiled


@compiled
def push(heap: Any, length: int, node: Any) -> None:
    place = length
    while place and heap[(place - 1) >> 1].gain < node.gain:
        heap[place] = heap[(place - 1) >> 1]
        place = (place - 1) >> 1
    heap[place] = node


@compiled
def drop_top(heap: Any, length: int) -> None:
    place, last = 0, length - 1
    while 2 * place + 1 < last:
        child = 2 * place + 1
        child += child + 1 < last and heap[child + 1].gain > heap[child].gain
        if heap[child].gain <= heap[last].gain:
            break
        heap[place] = heap[child]
        place = child
    heap[place] = heap[last]
