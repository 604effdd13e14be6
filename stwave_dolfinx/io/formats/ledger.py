"""The list of finished frames, from which a resumed run learns what it need not write again."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx.temporal.instants import resolution

LEDGER = "frames.txt"


class Ledger:
    """A text file with one line per frame: its time and two sums of its values. For one rank."""

    def __init__(self, folder: Path) -> None:
        self._path = folder / LEDGER
        self._path.touch()
        text = self._path.read_bytes()
        whole = text[: text.rfind(b"\n") + 1]  # a kill may have cut the last line short
        with self._path.open("r+b") as file:
            file.truncate(len(whole))
        try:
            self._old = np.array(whole.split(), dtype=float).reshape(-1, 3)
        except ValueError as error:
            raise ValueError(f"{self._path} is damaged; delete it to go on.") from error

    def holds(self, t: float, moments: NDArray[np.float64]) -> bool:
        """Whether the latest frame that earlier runs wrote for this time has the same values."""
        earlier = self._old[np.abs(self._old[:, 0] - t) <= resolution(t, t), 1:]
        return len(earlier) > 0 and np.abs(earlier[-1] - moments).max() <= 1e-9 * moments[1]

    def add(self, t: float, moments: NDArray[np.float64]) -> None:
        """Note a frame that is on disk."""
        with self._path.open("a") as file:
            print(t, *moments.tolist(), file=file)
