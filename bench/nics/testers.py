"""The two sources of load. Each sends into the router's ingress, and counts what comes out of its egress."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from cases import Case, Network
from machine import Failure, Namespace
from search import Trial

SEND = str(Path(__file__).parent.parent / "pktgen" / "send.sh")
SENDER, RECEIVER = "send0", "receive0"


@dataclass(frozen=True)
class Load:
    case: Case
    destinations: Network
    size: int
    router_mac: str


@dataclass(frozen=True)
class Offer:
    """`run` takes a rate in frames a second, which is at most `highest`, and a number of seconds."""

    run: Callable[[float, float], Trial]
    highest: float


class Tester(Protocol):
    def describe(self) -> str: ...

    def prepare(self, load: Load, line_rate: float) -> Offer: ...


@dataclass(frozen=True)
class Pktgen:
    namespace: Namespace
    threads: int

    def describe(self) -> str:
        return f"pktgen on the same machine; threads: {self.threads}; {self.namespace.describe(SENDER)}"

    def send(self, load: Load, count: float, rate: float) -> tuple[int, int, int]:
        """What was sent, at what rate, and what came back. A rate of 0 is as fast as possible."""
        options = {
            "interface": SENDER,
            "receiver": RECEIVER,
            "router-mac": load.router_mac,
            "source": load.case.sources()[2],
            "destination": f"{load.destinations[0]}-{load.destinations[-1]}",
            "size": load.size,
            "count": max(int(count), self.threads),
            "rate": max(int(rate), self.threads) if rate else 0,
            "threads": self.threads,
            **({"vlan": load.case.vlans[0]} if load.case.vlans else {}),
        }
        self.namespace.wait_for_carrier((SENDER, RECEIVER))
        said = self.namespace.run(SEND, *(word for key, value in options.items() for word in (f"--{key}", str(value))))
        found = re.search(r"sent (\d+) packets at (\d+) pps\n\S+ received (\d+)", said)
        if not found:
            raise Failure(f"pktgen said: {said}")
        return int(found[1]), int(found[2]), int(found[3])

    def prepare(self, load: Load, line_rate: float) -> Offer:
        def run(rate: float, seconds: float) -> Trial:
            sent, reached, received = self.send(load, rate * seconds, rate)
            # pktgen stops at a count, so one that falls behind takes longer. Only `seconds` of that may count.
            in_time = max(1, min(sent, int(reached * seconds)))
            return Trial(in_time, max(0, in_time - max(0, sent - received)))

        # Its own limit bounds the search, or a trial at line rate could take minutes.
        _, estimate, _ = self.send(load, 2000 * self.threads, 0)
        _, highest, _ = self.send(load, estimate, 0)
        return Offer(run, min(highest, line_rate))


@dataclass(frozen=True)
class Trex:
    """`client` is TRex's, and has acquired both ports."""

    client: Any
    ports: tuple[int, int]

    def describe(self) -> str:
        return f"TRex; driver {self.client.get_port_info(ports=list(self.ports))[0]['driver']}"

    def prepare(self, load: Load, line_rate: float) -> Offer:
        # Only here, so that pktgen's users need no TRex.
        from rfc2544 import trial
        from streams import streams

        vlan = load.case.vlans[0] if load.case.vlans else None
        # The upper half, which does not hold the router's own address.
        *_, sources = load.case.sources().subnets()
        self.client.remove_all_streams(ports=list(self.ports))
        frames = streams(sources, load.destinations, str(load.size), vlan, load.router_mac)
        self.client.add_streams(frames, ports=[self.ports[0]])
        return Offer(lambda rate, seconds: trial(self.client, [self.ports], rate, seconds), line_rate)
