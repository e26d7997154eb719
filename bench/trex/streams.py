"""A TRex stateless profile: UDP between two networks, at one frame size or as IMIX. It has no default target.

In TRex's console: start -f streams.py -m 10% -d 10 -t --left PREFIX --right PREFIX [--size BYTES|imix]
Even ports send from left to right, and odd ports back.
"""

import argparse
from ipaddress import IPv4Network

import trex.stl.api as stl

from search import frame_mix, frame_size

ETHERNET_CHECKSUM = 4


def stream(source: IPv4Network, destination: IPv4Network, size: int, weight: int) -> stl.STLStream:
    # No UDP checksum, as the addresses change under it.
    udp = stl.UDP(sport=49184, dport=7, chksum=0)
    headers = stl.Ether() / stl.IP(src=str(source[0]), dst=str(destination[0])) / udp
    program = []
    for field, network in (("src", source), ("dst", destination)):
        first, last = (network[1], network[-2]) if network.prefixlen < 31 else (network[0], network[-1])
        program += [
            stl.STLVmFlowVar(name=field, min_value=int(first), max_value=int(last), size=4, op="random"),
            stl.STLVmWrFlowVar(fv_name=field, pkt_offset=f"IP.{field}"),
        ]
    program.append(stl.STLVmFixIpv4(offset="IP"))
    packet = headers / bytes(size - ETHERNET_CHECKSUM - len(headers))
    return stl.STLStream(
        packet=stl.STLPktBuilder(pkt=packet, vm=stl.STLScVmRaw(program)), mode=stl.STLTXCont(pps=weight)
    )


def streams(source: IPv4Network, destination: IPv4Network, size: str) -> list[stl.STLStream]:
    return [stream(source, destination, length, weight) for length, weight in frame_mix(size).items()]


class Profile:
    # TRex wants a default for every parameter.
    def get_streams(self, direction: int = 0, tunables: tuple[str, ...] = (), **_: object) -> list[stl.STLStream]:
        parser = argparse.ArgumentParser(prog="streams.py", description=__doc__)
        parser.add_argument("--left", type=IPv4Network, required=True, help="the network behind the even port")
        parser.add_argument("--right", type=IPv4Network, required=True, help="the network behind the odd port")
        parser.add_argument("--size", type=frame_size, default="64", help="bytes with the checksum, or imix")
        args = parser.parse_args(tunables)
        source, destination = (args.right, args.left) if direction else (args.left, args.right)
        return streams(source, destination, args.size)


def register() -> Profile:
    return Profile()
