"""What is measured: each case's frames, and what the router needs in order to forward them."""

import random
from dataclasses import dataclass
from ipaddress import IPv4Network, IPv6Network, ip_network

Network = IPv4Network | IPv6Network

# The router's two ports, as they are named in its namespace.
INGRESS, EGRESS = "in0", "out0"
# With a single gateway, a table could merge its prefixes.
GATEWAYS = 16
# It is no port's own, so that the tester counts each frame and then drops it at little cost.
GATEWAY_MAC = "02:00:00:00:00:fe"
RULES = 1000


@dataclass(frozen=True)
class Case:
    title: str
    # The shortest frame that both testers can make.
    least_size: int
    is_ipv6: bool = False
    # In and out.
    vlans: tuple[int, int] | None = None
    is_filtered: bool = False

    def interfaces(self) -> tuple[str, str]:
        return (f"{INGRESS}.{self.vlans[0]}", f"{EGRESS}.{self.vlans[1]}") if self.vlans else (INGRESS, EGRESS)

    def sources(self) -> Network:
        """The router is its first host. RFC 2544 and RFC 5180 set these addresses aside for benchmarks."""
        return ip_network("2001:2::/64" if self.is_ipv6 else "198.18.0.0/24")

    def gateways(self) -> Network:
        return ip_network("2001:2:0:1::/64" if self.is_ipv6 else "198.19.0.0/24")

    def destinations(self, routes: int) -> Network:
        """It holds `routes` prefixes of /24 or /48, which must be a power of two."""
        bits = routes.bit_length() - 1
        return ip_network(("fd00::", 48 - bits) if self.is_ipv6 else ("240.0.0.0", 24 - bits))

    def ip_commands(self, routes: int) -> list[str]:
        commands, (_, egress) = [], self.interfaces()
        for port, vlan in zip((INGRESS, EGRESS), self.vlans or (), strict=False):
            commands.append(f"link add link {port} name {port}.{vlan} up type vlan id {vlan}")
        for name, network in zip(self.interfaces(), (self.sources(), self.gateways()), strict=True):
            commands.append(f"address add {network[1]}/{network.prefixlen} dev {name}" + " nodad" * self.is_ipv6)
        gateways = [self.gateways()[2 + number] for number in range(GATEWAYS)]
        commands += [f"neighbor replace {gateway} lladdr {GATEWAY_MAC} dev {egress}" for gateway in gateways]
        prefixes = self.destinations(routes).subnets(new_prefix=48 if self.is_ipv6 else 24)
        choose = random.Random(1).choice
        return commands + [f"route add {prefix} via {choose(gateways)} dev {egress}" for prefix in prefixes]


CASES = {
    "ipv4": Case("IPv4", 64),
    "ipv6": Case("IPv6", 82, is_ipv6=True),
    "vlan": Case("IPv4, tagged", 68, vlans=(10, 20)),
    "filter": Case(f"IPv4, {RULES:,} rules", 64, is_filtered=True),
}


def denials() -> list[tuple[IPv4Network, str, int]]:
    """A destination, a protocol and a port for each rule but the last, which permits. None matches the load."""
    draw = random.Random(1)

    def denial() -> tuple[IPv4Network, str, int]:
        prefix = IPv4Network((0xF0000000 | draw.getrandbits(24), draw.randint(10, 24)), strict=False)
        return prefix, draw.choice(("tcp", "udp")), draw.randint(10, 1000)

    return [denial() for _ in range(RULES - 1)]


def filter_for_crowfly() -> list[dict[str, object]]:
    keys = ("destination", "protocol", "destination-port")
    rules = [dict(zip(keys, (str(prefix), *rest), strict=True)) for prefix, *rest in denials()]
    return [{"action": "deny", **rule} for rule in rules] + [{"action": "permit"}]


def filter_for_nftables() -> str:
    rules = "".join(f"ip daddr {prefix} {protocol} dport {port} counter drop\n" for prefix, protocol, port in denials())
    return f"table ip bench {{\nchain forward {{\ntype filter hook forward priority 0\n{rules}counter accept\n}}\n}}\n"
