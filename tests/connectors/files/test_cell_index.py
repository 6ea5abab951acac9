"""The quick reader of delimited text gives what Python's csv module does."""

import csv

import pytest

from streaming_ci.connectors._files.formats.cell_index import CellIndex, Cells
from tests.support import rng_for, seeds

WORDS = ["", " ", "0", "0.25", "-1e-3", "a", "arm b ", "x" * 63, "x" * 64, "x" * 200, "café"]


@seeds(30)
def test_cells_of_any_width_are_read_whole(seed):
    rng = rng_for(seed)
    delimiter, width = ",;\t|"[seed % 4], int(rng.integers(1, 6))
    choices = [rng.choice(WORDS, rng.integers(1, 4)) for _ in range(width)]
    choices[rng.integers(width)] = ["1", "22"]  # so that no row is blank
    lines = [delimiter.join(map(rng.choice, choices)) for _ in range(rng.integers(1, 40))]
    grid = CellIndex.of("".join(f"{line}\n" for line in lines), delimiter, width)

    for index, wanted in enumerate(zip(*csv.reader(lines, delimiter=delimiter), strict=True)):
        cells = Cells(grid, index)
        assert list(cells) == list(cells.labels()) == list(wanted)
        joined = cells.joined().decode().split(",")
        assert [cell.rstrip(" ") for cell in joined] == [cell.rstrip(" ") for cell in wanted]


@pytest.mark.parametrize(
    "text",
    ["a,1\nb\n", "a,1,2\nb\n", "a\nb,1,2\n", "a,1\n\n", "a,1\n, \n", '"a",1\n', "a\0,1\n"],
)
def test_irregular_text_is_left_to_the_csv_module(text):
    assert CellIndex.of(text, ",", 2) is None
