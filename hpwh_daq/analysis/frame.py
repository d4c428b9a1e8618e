"""A site's measurements side by side, one row a minute."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from hpwh_daq.series import Floats, Ints


@dataclass(frozen=True)
class Frame:
    """Columns are named by role; NaN is missing or doubtful. A row of NaN stands for a long hole.

    A meter's column is the litres or Wh of that minute. `tank` is the mean of the tank's sensors.
    `water_in` and `water_out` are weighted by flow, and NaN where none ran. `heat_kj` is the heat
    drawn, summed at the finest resolution logged.
    """

    time_ms: Ints  # the end of each minute
    columns: Mapping[str, Floats]

    def __len__(self) -> int:
        return len(self.time_ms)

    def __contains__(self, name: str) -> bool:
        return name in self.columns

    def __getitem__(self, name: str) -> Floats:
        """A column; all NaN if the site lacks it."""
        return self.columns[name] if name in self else np.full(len(self), np.nan)

    def between(self, start_ms: int, end_ms: int) -> "Frame":
        first, stop = self.time_ms.searchsorted((start_ms, end_ms), side="right")
        columns = {name: column[first:stop] for name, column in self.columns.items()}
        return Frame(self.time_ms[first:stop], columns)
