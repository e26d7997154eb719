"""Loads the profile with TRex's own library, and runs the search against a modelled device. Nothing is sent."""

import json
from collections import defaultdict
from dataclasses import dataclass
from ipaddress import IPv4Address, IPv4Network
from pathlib import Path
from typing import Any
from unittest.mock import create_autospec

import pytest
import trex.stl.api as stl

import rfc2544
from search import NothingSent, Settings, Trial, bits_on_wire, throughput

PROFILE = str(Path(__file__).with_name("streams.py"))
LEFT, RIGHT = "198.18.128.0/17", "198.19.128.0/17"
LINE_RATE = 14_880_952
STRICT = Settings(search_seconds=10, final_seconds=60, precision=0.005, loss=0)


@dataclass
class Device:
    """Forwards `capacity` frames a second, and holds `buffer` more until the load ends."""

    capacity: float
    buffer: int = 0
    tester: float = float("inf")

    def run(self, rate: float, seconds: float) -> Trial:
        sent = int(min(rate, self.tester) * seconds)
        return Trial(sent, min(sent, int(self.capacity * seconds) + self.buffer))


@pytest.mark.parametrize(("size", "mix"), [("64", {64: 1}), ("1518", {1518: 1}), ("IMIX", {64: 7, 594: 4, 1518: 1})])
def test_the_profile_has_the_sizes_asked_for(size: str, mix: dict[int, int]) -> None:
    loaded = stl.STLProfile.load_py(PROFILE, left=LEFT, right=RIGHT, size=size).get_streams()
    assert {stream.get_pkt_len(): stream.to_json()["mode"]["rate"]["value"] for stream in loaded} == mix


@pytest.mark.parametrize(("direction", "networks"), [(0, (LEFT, RIGHT)), (1, (RIGHT, LEFT))])
def test_addresses_stay_inside_the_networks_given(direction: int, networks: tuple[str, str]) -> None:
    [stream] = stl.STLProfile.load_py(PROFILE, direction, left=LEFT, right=RIGHT).get_streams()
    program = stream.to_json()["vm"]["instructions"]
    for variable, write, offset, network in zip(program[:2], program[2:4], (26, 30), networks, strict=True):
        assert (write["name"], write["pkt_offset"]) == (variable["name"], offset)
        assert all(IPv4Address(variable[end]) in IPv4Network(network) for end in ("min_value", "max_value"))
    assert program[-1]["type"] == "fix_checksum_ipv4"


def test_ipv6_with_a_tag_varies_the_bits_behind_each_prefix() -> None:
    [stream] = stl.STLProfile.load_py(PROFILE, left="2001:2::/64", right="fd00:4::/30", vlan=10).get_streams()
    assert (stream.get_pkt_len(), stream.get_pkt()[12:18].hex()) == (70, "8100000a86dd")
    program = stream.to_json()["vm"]["instructions"]
    ranges = [(variable["min_value"], variable["max_value"]) for variable in program[:2]]
    assert ranges == [(0, 0xFFFFFFFF), (0x04000000, 0x07FFFFFF)]
    assert [write["pkt_offset"] for write in program[2:]] == [18 + 8 + 8, 18 + 24 + 3]


def test_there_is_no_default_target() -> None:
    assert stl.STLProfile.load_py(PROFILE) is None
    with pytest.raises(SystemExit):
        rfc2544.arguments([])


def test_line_rates_are_ethernets() -> None:
    assert [int(10e9 / bits_on_wire(size)) for size in ("64", "1518")] == [LINE_RATE, 812_743]


@pytest.mark.parametrize("capacity", [20_000, 1_000_000, 7_440_476, 14_800_000])
def test_the_search_ends_just_below_the_capacity(capacity: int) -> None:
    result = throughput(Device(capacity).run, LINE_RATE, STRICT)
    assert capacity * 0.995 <= result.pps <= capacity
    assert result.limit == "device"
    assert result.trials <= 20


def test_a_buffer_that_fools_short_trials_does_not_fool_the_result() -> None:
    assert 1_000_000 < throughput(Device(1_000_000, buffer=600_000).run, LINE_RATE, STRICT).pps <= 1_010_000


def test_a_limit_that_is_not_the_devices_is_named() -> None:
    at_line_rate = throughput(Device(20e6).run, LINE_RATE, STRICT)
    assert (at_line_rate.pps, at_line_rate.limit, at_line_rate.trials) == (LINE_RATE, "line", 2)
    weak_tester = throughput(Device(20e6, tester=5e6).run, LINE_RATE, STRICT)
    assert (weak_tester.pps, weak_tester.limit) == (5e6, "tester")


def test_a_device_that_always_loses_has_no_throughput_unless_loss_is_allowed() -> None:
    def run(rate: float, seconds: float) -> Trial:
        return Trial(int(rate * seconds), int(rate * seconds) - 1)

    assert throughput(run, LINE_RATE, STRICT).pps == 0
    assert throughput(run, LINE_RATE, Settings(10, 60, 0.005, loss=1e-6)).pps == LINE_RATE


def test_a_tester_that_sends_nothing_is_an_error() -> None:
    with pytest.raises(NothingSent):
        throughput(Device(1e6, tester=0).run, LINE_RATE, STRICT)


def modelled_client(device: Device) -> Any:
    """Has the signatures of TRex's client, with two 10 Gbit/s ports that are joined through `device`."""
    client = create_autospec(stl.STLClient, instance=True)
    counts: dict[int, dict[str, int]] = defaultdict(lambda: {"opackets": 0, "ipackets": 0})

    def start(ports: list[int], mult: str, duration: float, **_: object) -> None:
        trial = device.run(float(mult.removesuffix("pps")) * len(ports), duration)
        for port in ports:
            counts[port]["opackets"] += trial.sent // len(ports)
            counts[1 - port]["ipackets"] += trial.received // len(ports)

    client.start.side_effect = start
    client.clear_stats.side_effect = lambda ports: counts.clear()
    client.get_stats.return_value = counts
    client.get_port_info.return_value = [{"speed": 10}] * 2
    return client


@pytest.mark.parametrize(("options", "ways"), [([], 1), (["--both-ways"], 2)])
def test_the_command_measures_every_size(options: list[str], ways: int, capsys: pytest.CaptureFixture[str]) -> None:
    client = modelled_client(Device(5e6))
    target = ["--server", "modelled", "--ports", "0", "1", "--left", LEFT, "--right", RIGHT]
    assert rfc2544.main([*target, "--json", *options], lambda server: client) == 0
    results = {row["size"]: row for row in map(json.loads, capsys.readouterr().out.splitlines())}
    assert list(results) == ["64", "128", "256", "512", "1024", "1280", "1518", "imix"]
    assert (results["64"]["pps"], results["64"]["limit"]) == (pytest.approx(5e6, rel=0.005), "device")
    assert (results["1518"]["gbps"], results["1518"]["limit"]) == (pytest.approx(10 * ways, rel=1e-4), "line")
    client.disconnect.assert_called_once()
