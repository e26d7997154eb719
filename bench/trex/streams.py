"""A TRex stateless profile: UDP between two networks, at one frame size or as IMIX. It has no default target.

In TRex's console: start -f streams.py -m 10% -d 10 -t --left PREFIX --right PREFIX [--size BYTES|imix] [--vlan ID]
Even ports send from left to right, and odd ports back.
"""

import argparse
from ipaddress import IPv4Network, IPv6Network, ip_network

import trex.stl.api as stl

from search import frame_mix, frame_size, within

ETHERNET_CHECKSUM = 4


Network = IPv4Network | IPv6Network


def varying_word(network: Network) -> tuple[int, int, int]:
    """The offset of the four bytes of an address that vary, with their least and their greatest value."""
    offset = min(network.prefixlen // 8, len(network[0].packed) - 4)
    has_ends_to_spare = network.version == 4 and network.prefixlen < 31
    ends = (network[1], network[-2]) if has_ends_to_spare else (network[0], network[-1])
    first, last = (int.from_bytes(end.packed[offset : offset + 4], "big") for end in ends)
    return offset, first, last


def streams(
    source: Network, destination: Network, size: str, vlan: int | None = None, router_mac: str | None = None
) -> list[stl.STLStream]:
    """Without `router_mac`, frames go to the gateway that TRex has resolved."""
    layer = "IP" if source.version == 4 else "IPv6"
    headers = stl.Ether(dst=router_mac) if router_mac else stl.Ether()
    if vlan:
        headers /= stl.Dot1Q(vlan=vlan)
    # No UDP checksum, as the addresses change under it. A router does not read it.
    headers /= getattr(stl, layer)(src=str(source[0]), dst=str(destination[0]))
    headers /= stl.UDP(sport=49184, dport=7, chksum=0)

    def stream(length: int, weight: int) -> stl.STLStream:
        program = []
        for field, network in (("src", source), ("dst", destination)):
            offset, first, last = varying_word(network)
            program += [
                stl.STLVmFlowVar(name=field, min_value=first, max_value=last, size=4, op="random"),
                stl.STLVmWrFlowVar(fv_name=field, pkt_offset=f"{layer}.{field}", offset_fixup=offset),
            ]
        if source.version == 4:
            program.append(stl.STLVmFixIpv4(offset=layer))
        # IPv6's headers alone make a frame of 66 bytes.
        packet = headers / bytes(max(0, length - ETHERNET_CHECKSUM - len(headers)))
        builder = stl.STLPktBuilder(pkt=packet, vm=stl.STLScVmRaw(program))
        return stl.STLStream(packet=builder, mode=stl.STLTXCont(pps=weight))

    return [stream(length, weight) for length, weight in frame_mix(size).items()]


def vlan_id(text: str) -> int:
    return int(within(1, 4094)(text))


class Profile:
    # TRex wants a default for every parameter.
    def get_streams(self, direction: int = 0, tunables: tuple[str, ...] = (), **_: object) -> list[stl.STLStream]:
        parser = argparse.ArgumentParser(prog="streams.py", description=__doc__)
        parser.add_argument("--left", type=ip_network, required=True, help="the network behind the even port")
        parser.add_argument("--right", type=ip_network, required=True, help="the network behind the odd port")
        parser.add_argument("--size", type=frame_size, default="64", help="bytes with the checksum, or imix")
        parser.add_argument("--vlan", type=vlan_id, help="the ID of an 802.1Q tag")
        args = parser.parse_args(tunables)
        if args.left.version != args.right.version:
            parser.error("the two networks must be both IPv4 or both IPv6")
        source, destination = (args.right, args.left) if direction else (args.left, args.right)
        return streams(source, destination, args.size, args.vlan)


def register() -> Profile:
    return Profile()
