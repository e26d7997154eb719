"""The comparison against modelled testers. Nothing is sent: a test in the guest runs it on NICs."""

from ipaddress import ip_address, ip_network
from unittest.mock import Mock

import pytest

import compare
from cases import CASES, denials, filter_for_crowfly, filter_for_nftables
from machine import Failure, unused_link
from search import Settings
from test_trex import LINE_RATE, Device, modelled_client
from testers import Load, Pktgen, Trex

MAC = "02:00:00:00:00:01"
SETTINGS = Settings(5, 5, precision=0.01, loss=0)


def load(name):
    return Load(CASES[name], CASES[name].destinations(256), CASES[name].least_size, MAC)


def pktgen(device):
    def send(_, *words):
        options = dict(zip(words[::2], words[1::2], strict=True))
        count, rate = int(options["--count"]), min(int(options["--rate"]) or device.tester, device.tester)
        received = int(count * min(1, device.capacity / rate))
        return f"sent {count} packets at {rate} pps\nreceive0 received {received} (0%), about 0 pps\n"

    return Pktgen(Mock(run=send), 1)


@pytest.mark.parametrize("name", CASES)
def test_the_routes_cover_the_destinations_of_the_load(name):
    routes = [ip_network(line.split()[2]) for line in CASES[name].ip_commands(256) if line.startswith("route")]
    assert routes == list(load(name).destinations.subnets(8))


def test_both_filters_have_the_same_rules_and_none_denies_the_load():
    assert len(filter_for_crowfly()) == filter_for_nftables().count("counter") == 1000
    assert not {port for _, _, port in denials()} & {7, 9}


@pytest.mark.parametrize(
    ("device", "pps", "limit"),
    [(Device(1e6, tester=4_000_000), 1e6, "device"), (Device(9e6, tester=4_000_000), 4e6, "tester")],
)
def test_pktgen_finds_the_rate_and_says_when_it_was_itself_the_limit(device, pps, limit):
    result = compare.highest_rate(pktgen(device), load("ipv4"), LINE_RATE, SETTINGS)
    assert (result.pps, result.limit) == (pytest.approx(pps, rel=0.01), limit)


@pytest.mark.parametrize(("name", "kind"), [("ipv4", "0800"), ("ipv6", "86dd"), ("vlan", "8100000a0800")])
def test_trex_sends_each_case_to_the_routers_mac_address(name, kind):
    client = modelled_client(Device(5e6))
    result = compare.highest_rate(Trex(client, (0, 1)), load(name), LINE_RATE, SETTINGS)
    assert result.pps == pytest.approx(5e6, rel=0.01)
    [stream] = client.add_streams.call_args.args[0]
    frame = stream.get_pkt()
    assert (frame[:6].hex(":"), stream.get_pkt_len()) == (MAC, CASES[name].least_size)
    assert frame[12:].hex().startswith(kind)
    assert ip_address(load(name).destinations[0]).packed in frame


@pytest.mark.parametrize("words", ["", "--ports a b", "--ports a b --pktgen b c", "--ports a b --trex t --routes 1000"])
def test_there_is_no_default_target_and_bad_options_are_refused(words):
    with pytest.raises(SystemExit):
        compare.arguments(words.split())


@pytest.mark.parametrize(("name", "cause"), [("lo", "lo is in use"), ("no such", "there is no interface no such")])
def test_a_port_that_is_in_use_or_missing_is_refused(name, cause):
    with pytest.raises(Failure, match=cause):
        unused_link(name)
