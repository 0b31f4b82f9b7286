"""Draws folds_and_bags.svg, beside this file."""

from pathlib import Path

import numpy as np

N_ROWS, MARKED_ROW, CELL, LEFT = 15, 7, 22, 58
TRAINS, PREDICTED = "#d5dae1", "#0a7d91"


def label(x, y, words, style=""):
    return f'<text x="{x}" y="{y}" {style}>{words}</text>'


def square(x, y, colour):
    return f'<rect x="{x}" y="{y}" width="{CELL - 3}" height="{CELL - 3}" rx="3" fill="{colour}"/>'


def panel(top, title, noun, held_out, caption):
    yield label(10, top, title, 'font-weight="bold" font-size="15"')
    for index, rows in enumerate(held_out):
        y = top + 14 + index * CELL
        yield label(10, y + 14, f"{noun} {index + 1}")
        for row in range(N_ROWS):
            yield square(LEFT + row * CELL, y, PREDICTED if row in rows else TRAINS)
    x, height = LEFT + MARKED_ROW * CELL - 2, len(held_out) * CELL + 3
    yield (
        f'<rect x="{x}" y="{top + 11}" width="{CELL + 1}" height="{height}" rx="4" fill="none" '
        'stroke="#c2410c" stroke-width="2"/>'
    )
    yield label(x + CELL / 2, top + height + 28, caption, 'text-anchor="middle" fill="#c2410c"')


rng = np.random.default_rng(1)
folds = rng.permutation(N_ROWS).reshape(5, -1)
bags = [rng.permutation(N_ROWS)[:3] for _ in range(10)]
while min(sum(row in bag for bag in bags) for row in range(N_ROWS)) < 1 or (
    sum(MARKED_ROW in bag for bag in bags) != 3
):
    bags = [rng.permutation(N_ROWS)[:3] for _ in range(10)]

parts = [
    '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 400 520" width="460" height="598" '
    'font-family="sans-serif" font-size="12" fill="#222">',
    '<rect width="400" height="520" rx="6" fill="white"/>',
    label(10, 23, "A column is a unit:"),
    square(138, 9, TRAINS),
    label(162, 23, "trained on"),
    square(240, 9, PREDICTED),
    label(264, 23, "left out, predicted"),
    *panel(58, "Five folds", "fold", folds, "This unit gets one prediction."),
    *panel(236, "Bags, at rho = 0.8", "bag", bags, "This unit gets the mean of three so far."),
    label(200, 508, "Bags are added until the estimate holds still.", 'text-anchor="middle"'),
    "</svg>\n",
]
Path(__file__).with_suffix(".svg").write_text("\n".join(parts))
