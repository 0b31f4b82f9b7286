"""Gradient boosting with exact splits, compiled. Numba is imported with the first fit."""

from crossbag.fast.boosting._stand_ins import stand_in_for

__all__ = ["stand_in_for"]
