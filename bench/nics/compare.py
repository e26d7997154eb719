#!/usr/bin/env python3
"""Measures crowfly beside Linux on two NICs of this machine, and prints a report. Run it as root.

The load comes from pktgen on two more NICs of this machine, or from a TRex server. Cable each of the tester's two ports
straight to one of the router's, in the order given. The NICs are moved to network namespaces meanwhile.
"""

import argparse
import json
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from pathlib import Path

sys.path.append(str(Path(__file__).parent.parent / "trex"))

import routers
from cases import CASES, EGRESS, INGRESS
from machine import Failure, Namespace, describe_host, lent, run, wait_until
from search import NothingSent, Settings, Throughput, bits_on_wire, throughput, within
from testers import RECEIVER, SENDER, Load, Pktgen, Tester, Trex

ROW = "{:<18} {:>5} {:>11} {:>11} {:>6}  {:<16} {}"


@dataclass(frozen=True)
class Result:
    case: str
    size: int
    linux: Throughput
    crowfly: Throughput
    mode: str

    def row(self) -> str:
        ratio = f"{self.crowfly.pps / self.linux.pps:.2f}" if self.linux.pps else "-"
        rates = (f"{it.pps:,.0f}" for it in (self.linux, self.crowfly))
        return ROW.format(self.case, self.size, *rates, ratio, f"{self.linux.limit}, {self.crowfly.limit}", self.mode)


def arguments(argv: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    add, usual = parser.add_argument, "default: %(default)s"
    add("--ports", nargs=2, required=True, metavar=("IN", "OUT"), help="the router's NICs")
    tester = parser.add_mutually_exclusive_group(required=True)
    tester.add_argument("--pktgen", nargs=2, metavar=("SEND", "RECEIVE"), help="the tester's NICs")
    tester.add_argument("--trex", metavar="SERVER", help="a TRex server in stateless mode")
    add("--trex-ports", type=int, nargs=2, default=(0, 1), metavar=("SEND", "RECEIVE"), help="default: 0 1")
    add("--threads", type=int, default=1, help="of pktgen, on the first CPUs; " + usual)
    add("--crowfly", default="crowfly", metavar="PROGRAM", help=usual)
    add("--engine", type=str.lower, choices=("auto", "xdp", "af_xdp"), default="auto", help=usual)
    add("--cpus", type=int, nargs="+", help="for crowfly's workers")
    add("--cases", type=str.lower, nargs="+", choices=CASES, default=list(CASES), help="default: all")
    add("--sizes", type=within(64, 1518), nargs="+", default=[64], help="of frames, in bytes; default: 64")
    add(
        "--routes",
        type=int,
        choices=[4**it for it in range(2, 10)],
        default=65536,
        metavar="N",
        help="a power of 4; " + usual,
    )
    add("--seconds", type=within(0.1, 3600), default=5, help="of a trial; " + usual)
    add("--precision", type=within(0.01, 50), default=2, help="in percent; " + usual)
    add("--loss", type=within(0, 50), default=0.1, help="the percentage that may be lost; " + usual)
    add("--json", action="store_true", help="print the report as JSON")
    args = parser.parse_args(argv)
    nics = [*args.ports, *(args.pktgen or ())]
    if len(set(nics)) < len(nics) or args.trex_ports[0] == args.trex_ports[1]:
        parser.error("a port is named twice")
    return args


def open_tester(args: argparse.Namespace, undo: ExitStack) -> Tester:
    if args.pktgen:
        namespace = undo.enter_context(lent("tester", dict(zip(args.pktgen, (SENDER, RECEIVER), strict=True))))
        owned = [f"route add local {prefix} dev lo" for prefix in ("240.0.0.0/4", "fd00::/16")]
        namespace.ip([f"link set {RECEIVER} promisc on", *owned])
        return Pktgen(namespace, args.threads)
    try:
        import trex.stl.api as stl
    except ImportError as error:
        raise Failure(f"put TRex's client library on PYTHONPATH: {error}") from error

    def as_failure(_: object, error: BaseException | None, __: object) -> None:
        if isinstance(error, stl.TRexError):
            raise Failure(f"TRex: {error}") from error

    undo.push(as_failure)
    client = stl.STLClient(server=args.trex)
    client.connect()
    undo.callback(client.disconnect, stop_traffic=True, release_ports=True)
    client.acquire(ports=list(args.trex_ports))
    client.set_port_attr(ports=[args.trex_ports[1]], promiscuous=True)
    undo.callback(client.set_port_attr, ports=[args.trex_ports[1]], promiscuous=False)
    return Trex(client, tuple(args.trex_ports))


def highest_rate(tester: Tester, load: Load, line_rate: float, settings: Settings) -> Throughput:
    offer = tester.prepare(load, line_rate)
    wait_until("frames to come back: check the cables", lambda: offer.run(100, 0.5).received >= 40)
    result = throughput(offer.run, offer.highest, settings)
    is_testers_limit = result.limit == "line" and offer.highest < line_rate
    return Throughput(result.pps, "tester" if is_testers_limit else result.limit, result.trials)


def measure(args: argparse.Namespace, router: Namespace, tester: Tester, megabits: int) -> Iterator[Result]:
    settings = Settings(args.seconds, args.seconds, args.precision / 100, args.loss / 100)
    dataplane = {"engine": args.engine, **({"cpus": args.cpus} if args.cpus else {})}
    for case in map(CASES.__getitem__, args.cases):
        with routers.routed(router, case, args.routes):
            for size in sorted({max(int(size), case.least_size) for size in args.sizes}):
                load = Load(case, case.destinations(args.routes), size, router.read(INGRESS, "address"))
                line_rate = megabits * 1e6 / bits_on_wire(str(size))
                with routers.linux(router, case):
                    by_linux = highest_rate(tester, load, line_rate, settings)
                with routers.crowfly(router, case, args.routes, args.crowfly, dataplane) as crowfly:
                    by_crowfly = highest_rate(tester, load, line_rate, settings)
                    # The best trial alone sent this many.
                    is_own_work = crowfly.forwarded() > by_crowfly.pps * args.seconds / 2
                    mode = crowfly.mode() if is_own_work else "the kernel forwarded: see `crowfly doctor`"
                yield Result(case.title, size, by_linux, by_crowfly, mode)


def report(args: argparse.Namespace, undo: ExitStack) -> None:
    version = run(args.crowfly, "--version").strip()
    router = undo.enter_context(lent("router", dict(zip(args.ports, (INGRESS, EGRESS), strict=True))))
    tester = open_tester(args, undo)
    router.wait_for_carrier((INGRESS, EGRESS))
    # A NIC that does not know its speed is taken to be faster than the tester.
    speeds = [int(router.read(port, "speed")) for port in (INGRESS, EGRESS)]
    facts = {
        "router": f"{version}, {describe_host()}",
        "in": f"{args.ports[0]}: {router.describe(INGRESS)}; {speeds[0]} Mbit/s",
        "out": f"{args.ports[1]}: {router.describe(EGRESS)}; {speeds[1]} Mbit/s",
        "tester": tester.describe(),
        "method": f"the most frames a second with at most {args.loss:g}% lost in {args.seconds:g} s, "
        f"to within {args.precision:g}%, over {args.routes:,} routes",
    }
    results = measure(args, router, tester, min(speed if speed > 0 else 100_000 for speed in speeds))
    if args.json:
        print(json.dumps({**facts, "results": [asdict(result) for result in results]}, indent=2))
        return
    print("".join(f"{key:<8}{value}\n" for key, value in facts.items()))
    print(ROW.format("CASE", "SIZE", "LINUX", "CROWFLY", "RATIO", "LIMITED BY", "CROWFLY'S MODE"), flush=True)
    for result in results:
        print(result.row(), flush=True)


def main(argv: list[str]) -> int:
    args = arguments(argv)
    try:
        if os.geteuid():
            raise Failure("run this as root")
        with ExitStack() as undo:
            report(args, undo)
    except (Failure, NothingSent) as error:
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    return 0


if __name__ == "__main__":
    # The NICs are given back on these too.
    for number in (signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, signal.default_int_handler)
    sys.exit(main(sys.argv[1:]))
