"""Send points down a tree."""

from crossbag.fast.boosting._layout import Trees
from crossbag.fast.kernel._layout import Buffer
from crossbag.fast.kernel._machine import compiled, tail

# Up to this depth every point takes as many steps as the deepest, which spares it a branch. Not
# tuned: the usual depths of boosted trees are 3 to 6.
_SHALLOW = 6


@compiled
def add_tree(trees: Trees, tree: int, x: Buffer, n: int, first: int, scores: Buffer) -> None:
    """Add a tree's values to ``scores[first:n]``. ``x`` holds ``n`` points, feature by feature."""
    root, depth = trees.roots[tree], trees.depths[tree]
    feature, threshold = tail(trees.feature, root), tail(trees.threshold, root)
    left, value = tail(trees.left, root), tail(trees.value, root)
    for point in range(first, n):
        node = 0
        for _ in range(depth):
            node = left[node] + (x[feature[node] * n + point] > threshold[node])
            if depth > _SHALLOW and left[node] == node:
                break
        scores[point] += value[node]
