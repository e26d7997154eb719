#!/usr/bin/env python3
"""Measures a router's RFC 2544 throughput with a TRex server. It has no default target.

Both ports need their addresses and gateways in trex_cfg.yaml. Put TRex's client library on the path:
PYTHONPATH=TREX/automation/trex_control_plane/interactive
"""

import argparse
import json
import sys
from collections.abc import Callable, Iterator
from dataclasses import asdict
from ipaddress import IPv4Network

import trex.stl.api as stl

from search import SIZES, NothingSent, Settings, Trial, bits_on_wire, frame_size, throughput, within
from streams import streams

# Section 23: the wait for stragglers after a trial.
DRAIN_MS = 2000


def arguments(argv: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add = parser.add_argument
    add("--server", required=True, help="the TRex server")
    add("--ports", type=int, nargs=2, required=True, metavar=("LEFT", "RIGHT"), help="its two ports")
    add("--left", type=IPv4Network, required=True, help="the network that the router sends to the left port")
    add("--right", type=IPv4Network, required=True, help="the network that the router sends to the right port")
    add("--sizes", type=frame_size, nargs="+", default=SIZES, help="default: %(default)s")
    add("--both-ways", action="store_true", help="send from both ports; rates are then the sum")
    add("--search-seconds", type=within(1, 3600), default=10, help="default: %(default)s")
    add("--final-seconds", type=within(1, 3600), default=60, help="default: %(default)s")
    add("--precision", type=within(0.01, 50), default=0.5, help="in percent; default: %(default)s")
    add("--loss", type=within(0, 50), default=0, help="the percentage that may be lost; default: %(default)s")
    add("--json", action="store_true", help="print a line of JSON for each size")
    args = parser.parse_args(argv)
    if args.ports[0] == args.ports[1] or args.left.overlaps(args.right):
        parser.error("the two sides need different ports and networks that do not overlap")
    return args


def trial(client: stl.STLClient, ways: list[tuple[int, int]], rate: float, seconds: float) -> Trial:
    """Each way is a sending port and a receiving one. They share the rate."""
    senders, ports = [sender for sender, _ in ways], list(ways[0])
    client.clear_stats(ports=ports)
    # The last frames of an overload must not count for the next trial, so each one drains.
    client.start(ports=senders, mult=f"{int(rate / len(ways))}pps", duration=seconds, force=True)
    client.wait_on_traffic(ports=senders, timeout=seconds + 60, rx_delay_ms=DRAIN_MS)
    counts = client.get_stats(ports=ports)
    pairs = [(counts[sender]["opackets"], counts[receiver]["ipackets"]) for sender, receiver in ways]
    # Stray frames on one port must not make up for losses on the other.
    return Trial(sum(sent for sent, _ in pairs), sum(min(pair) for pair in pairs))


def measure(client: stl.STLClient, args: argparse.Namespace) -> Iterator[dict[str, float | str]]:
    ports = args.ports
    ways = [(*ports, args.left, args.right), (*ports[::-1], args.right, args.left)][: 2 if args.both_ways else 1]
    bits_per_second = min(port["speed"] for port in client.get_port_info(ports=ports)) * 1e9 * len(ways)
    settings = Settings(args.search_seconds, args.final_seconds, args.precision / 100, args.loss / 100)

    def run(rate: float, seconds: float) -> Trial:
        return trial(client, [(way[0], way[1]) for way in ways], rate, seconds)

    # Section 23's learning frames: the tester asks for the router, which thereby learns of the tester.
    client.set_service_mode(ports=ports, enabled=True)
    client.resolve(ports=ports, retries=3, verbose=False)
    client.set_service_mode(ports=ports, enabled=False)
    for size in args.sizes:
        client.remove_all_streams(ports=ports)
        for sender, _, source, destination in ways:
            client.add_streams(streams(source, destination, size), ports=[sender])
        line_rate = bits_per_second / bits_on_wire(size)
        # Unjudged, so that the router has confirmed its neighbours before a trial counts.
        run(line_rate / 1000, 1)
        result = throughput(run, line_rate, settings)
        share = 100 * result.pps / line_rate
        yield {"size": size, "gbps": result.pps * bits_on_wire(size) / 1e9, "percent_of_line": share, **asdict(result)}


def main(argv: list[str], connect: Callable[..., stl.STLClient] = stl.STLClient) -> int:
    args = arguments(argv)
    row = "{size:>5}  {pps:>11,.0f}  {gbps:>7.2f}  {percent_of_line:>6.1f}%  {limit}"
    try:
        client = connect(server=args.server)
        client.connect()
        try:
            # Unlike `reset`, this fails if somebody else is using the ports.
            client.acquire(ports=args.ports)
            if not args.json:
                print(" SIZE   FRAMES / S   GBIT/S  OF LINE  LIMITED BY")
            for result in measure(client, args):
                print(json.dumps(result) if args.json else row.format(**result), flush=True)
        finally:
            client.disconnect(stop_traffic=True, release_ports=True)
    except (stl.TRexError, NothingSent) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
