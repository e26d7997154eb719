"""RFC 2544's throughput (section 26.1): the highest rate at which no frame is lost. It knows no tester."""

import argparse
from collections.abc import Callable
from dataclasses import dataclass

# Section 9.1, and the usual simple IMIX.
SIZES = ("64", "128", "256", "512", "1024", "1280", "1518", "imix")
IMIX = {64: 7, 594: 4, 1518: 1}
PREAMBLE_AND_GAP = 20
# A tester that sent less of what it was asked for than this was itself the limit.
KEPT_UP = 0.99


def within(least: float, most: float) -> Callable[[str], float]:
    def number(text: str) -> float:
        if not least <= float(text) <= most:
            raise argparse.ArgumentTypeError(f"use a number from {least} to {most}")
        return float(text)

    return number


def frame_size(text: str) -> str:
    if text.lower() != "imix" and not (text.isdecimal() and 64 <= int(text) <= 9018):
        raise argparse.ArgumentTypeError("a size is 64 to 9018 bytes, or imix")
    return text.lower()


def frame_mix(size: str) -> dict[int, int]:
    """Each length of frame with its weight."""
    return IMIX if size == "imix" else {int(size): 1}


def bits_on_wire(size: str) -> float:
    """For the average frame."""
    mix = frame_mix(size)
    return sum((length + PREAMBLE_AND_GAP) * 8 * weight for length, weight in mix.items()) / sum(mix.values())


@dataclass(frozen=True)
class Trial:
    sent: int
    received: int


@dataclass(frozen=True)
class Settings:
    search_seconds: float
    # Section 24 lets a search use short trials, if a full one confirms the result.
    final_seconds: float
    # The search ends when its bounds are this share of the upper one apart.
    precision: float
    # The share of frames that a trial may lose. RFC 2544 allows none.
    loss: float


@dataclass(frozen=True)
class Throughput:
    # What was really sent in the best full trial; 0 if every rate lost frames.
    pps: float
    # "device", "line" or "tester".
    limit: str
    trials: int


class NothingSent(Exception):
    pass


def throughput(run: Callable[[float, float], Trial], line_rate: float, settings: Settings) -> Throughput:
    """`run` offers a rate in frames a second for a number of seconds."""
    trials = 0

    def passes(rate: float, seconds: float) -> float:
        """The rate that was really sent, or 0 if too much of it was lost."""
        nonlocal trials
        trials += 1
        trial = run(rate, seconds)
        if trial.sent == 0:
            raise NothingSent("the tester sent nothing")
        return trial.sent / seconds if trial.sent - trial.received <= settings.loss * trial.sent else 0.0

    def bisect(high: float, seconds: float) -> tuple[float, float]:
        """The highest rate up to `high` that passes, as asked for and as sent."""
        low, sent, rate = 0.0, 0.0, high
        while high - low > settings.precision * high and high > line_rate / 10_000:
            if achieved := passes(rate, seconds):
                low, sent = rate, achieved
            else:
                high = rate
            rate = (low + high) / 2
        return low, sent

    asked, sent = bisect(line_rate, settings.search_seconds)
    # Buffers hide a small overload from a short trial. Then the search goes on below, in full trials.
    if asked and settings.final_seconds > settings.search_seconds:
        asked, sent = bisect(asked, settings.final_seconds)
    limit = "tester" if sent < asked * KEPT_UP else "line" if asked == line_rate else "device"
    return Throughput(sent, limit, trials)
