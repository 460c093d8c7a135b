"""Logs of offers: who was offered which price or coupon, and what came of it."""

from couponry_training.logs.columns import LogColumns, LogKeywords
from couponry_training.logs.log import Log
from couponry_training.logs.reading import MIN_ROWS, read_log

__all__ = ["MIN_ROWS", "Log", "LogColumns", "LogKeywords", "read_log"]
