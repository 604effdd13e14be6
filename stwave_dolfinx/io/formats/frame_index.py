"""The index of finished frames, which tells a resumed run which frames it can skip.

It is a text file. The line of a frame has its time, and then two checksums for each field.
The line `superseded after <time>` withdraws the frames after that time from the lines before it.

Earlier releases summed the checksums of all fields. Such a line matches no frame of several
fields, since it cannot show a change in a small one. That frame is written again.
"""

import math
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from stwave_dolfinx.temporal.instants import resolution

NAME = "frames.txt"
_SUPERSEDED = "superseded after "
_SAME = 1e-9  # of a field's summed magnitudes, within which its checksums count as equal


class FrameIndex:
    """The times and the checksums of some frames, oldest first.

    Attributes:
        frames: The time of each frame, and its checksums `(fields, 2)`.
        times: One for each frame. A time occurs again if its frame was written again.
    """

    def __init__(self, frames: Iterable[tuple[float, NDArray]] = ()) -> None:
        self.frames = list(frames)
        self.times = np.array([t for t, _ in self.frames])

    def contains(self, t: float, checksums: NDArray[np.float64]) -> bool:
        """Whether the latest frame at this time has these checksums `(fields, 2)`."""
        matches = np.flatnonzero(np.abs(self.times - t) <= resolution(t, t))
        if not matches.size:
            return False
        _, saved = self.frames[matches[-1]]
        if saved.shape != checksums.shape:
            return False
        return bool((np.abs(saved - checksums) <= _SAME * checksums[:, 1:]).all())

    def drop_after(self, t: float) -> None:
        """Forget the frames after a time."""
        self.keep({s for s in self.times.tolist() if not is_after(s, t)})

    def keep(self, times: set[float]) -> None:
        """Forget all frames but those at exactly these times."""
        self.frames = [(t, checksums) for t, checksums in self.frames if t in times]
        self.times = np.array([t for t, _ in self.frames])


def is_after(t: float, limit: float) -> bool:
    """Whether a frame's time is later than a limit, by more than rounding."""
    return t - resolution(t, t) > limit


def read(paths: list[Path]) -> FrameIndex:
    """Read those of the index files that exist, which are given oldest first."""
    frames: list[tuple[float, NDArray]] = []
    for path in filter(Path.exists, paths):
        try:
            for line in _whole_lines(path.read_bytes()).decode().splitlines():
                if line.startswith(_SUPERSEDED):
                    limit = float(line.removeprefix(_SUPERSEDED))
                    frames = [(t, checksums) for t, checksums in frames if not is_after(t, limit)]
                elif line.strip():
                    t, *sums = map(float, line.split())
                    frames.append((t, np.reshape(sums, (-1, 2))))
        except ValueError as error:
            raise ValueError(f'{path} is damaged; empty it, and go on with mode="a".') from error
    return FrameIndex(frames)


def is_index(path: Path) -> bool:
    """Whether a file exists and reads as an index, as a user's file of that name would not."""
    try:
        return path.is_file() and all(sums.size for _, sums in read([path]).frames)
    except ValueError:
        return False


def lines_for(t: float, checksums: NDArray[np.float64], superseded_after: float) -> str:
    """The text that records a frame. A finite `superseded_after` withdraws later frames first."""
    line = " ".join(map(str, [t, *checksums.ravel().tolist()])) + "\n"
    if superseded_after == math.inf:
        return line
    return f"{_SUPERSEDED}{superseded_after}\n{line}"


def append(path: Path, lines: str) -> None:
    """Add lines to an index file, in place of a last line that was cut short."""
    with path.open("a+b") as file:
        file.seek(max(file.tell() - 1, 0))
        if file.read(1) not in (b"", b"\n"):
            file.truncate(len(_whole_lines(path.read_bytes())))
        file.write(lines.encode())


def _whole_lines(text: bytes) -> bytes:
    """The text without a last line that a kill or a full disk has cut short."""
    return text[: text.rfind(b"\n") + 1]
