"""Statistics along each line of a table, such as each day's minutes. NaN is left out.

A NumPy call costs as much as a pass over a day of minutes, so a month's days go through together.
"""

import numpy as np
from numpy.typing import ArrayLike

from hpwh_daq.series import Bools, Floats, Ints


def ratio(above: ArrayLike, below: ArrayLike) -> Floats:
    """NaN where `below` is zero."""
    return np.asarray(np.divide(above, np.where(np.equal(below, 0), np.nan, below)))


def counts(on: Bools) -> Ints:
    return np.asarray(on.sum(axis=-1))


def sums(values: Floats, where: Bools | bool = True) -> Floats:
    total = values.sum(axis=-1, where=where)
    if np.isnan(total).any():
        total = values.sum(axis=-1, where=~np.isnan(values) & where)
    return np.asarray(total)


def means(values: Floats, where: Bools) -> Floats:
    known = ~np.isnan(values) & where
    return ratio(sums(values, known), counts(known))


def at(values: Floats, places: Ints) -> Floats:
    """One value of each line."""
    return values[np.arange(len(values)), places]


def medians(values: Floats) -> Floats:
    ranked, count = np.sort(values), counts(~np.isnan(values))
    return (at(ranked, (count - 1) // 2) + at(ranked, count // 2)) / 2
