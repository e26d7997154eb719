"""The machine's side: commands, facts for the report, and lending NICs to a network namespace."""

import json
import os
import platform
import shutil
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

PATIENCE_SECONDS = 120


class Failure(Exception):
    """Ends the measurement, with its text as the reason."""


def run(*command: str, text: str | None = None) -> str:
    try:
        done = subprocess.run(command, input=text, capture_output=True, text=True, check=False)
    except OSError as error:
        raise Failure(f"cannot run {command[0]}: {error.strerror}") from error
    if done.returncode:
        raise Failure(f"`{' '.join(command)}` failed: {done.stderr.strip()}")
    return done.stdout


def wait_until(what: str, holds: Callable[[], bool]) -> None:
    end = time.monotonic() + PATIENCE_SECONDS
    while not holds():
        if time.monotonic() > end:
            raise Failure(f"waited {PATIENCE_SECONDS} s for {what}")
        time.sleep(0.5)


@dataclass(frozen=True)
class Namespace:
    name: str

    def command(self, *words: str) -> list[str]:
        return ["ip", "netns", "exec", self.name, *words]

    def run(self, *words: str, text: str | None = None) -> str:
        return run(*self.command(*words), text=text)

    def ip(self, commands: list[str]) -> None:
        run("ip", "-n", self.name, "-batch", "-", text="\n".join(commands) + "\n")

    def read(self, interface: str, attribute: str) -> str:
        return self.run("cat", f"/sys/class/net/{interface}/{attribute}").strip()

    def wait_for_carrier(self, interfaces: tuple[str, ...]) -> None:
        wait_until("a carrier: check the cables", lambda: all(self.read(it, "carrier") == "1" for it in interfaces))

    def describe(self, interface: str) -> str:
        """The NIC's model, driver, firmware and queues."""
        lines = (line.partition(":") for line in self.run("ethtool", "-i", interface).splitlines())
        facts = {key: value.strip() for key, _, value in lines}
        device, model = Path("/sys/bus/pci/devices", facts.get("bus-info") or "none"), "a virtual device"
        if device.exists() and shutil.which("lspci"):
            model = run("lspci", "-s", device.name).strip().partition(": ")[2]
        elif device.exists():
            model = "PCI device " + ":".join((device / part).read_text().strip()[2:] for part in ("vendor", "device"))
        queues = self.run("ls", f"/sys/class/net/{interface}/queues").count("rx-")
        return (
            f"{model}; driver {facts['driver']}, firmware {facts.get('firmware-version') or 'none'}; queues: {queues}"
        )


def describe_host() -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    model = next((line.partition(":")[2].strip() for line in lines if line.startswith("model name")), "unknown")
    return f"Linux {platform.release()} on {model}; CPUs: {os.cpu_count()}"


def unused_link(name: str) -> Any:
    """A NIC loses its addresses and routes when it changes namespaces, so one that is in use is refused."""
    links = json.loads(run("ip", "-json", "address", "show"))
    link = next((link for link in links if link.get("ifname") == name), None)
    if link is None:
        raise Failure(f"there is no interface {name}")
    routes = [
        route
        for family in ("-4", "-6")
        for route in json.loads(run("ip", family, "-json", "route", "show", "dev", name))
    ]
    uses = {
        "an address": any(address["scope"] != "link" for address in link["addr_info"]),
        "a route": any(route["dst"] != "fe80::/64" for route in routes),
        "a bond or a bridge above it": "master" in link,
        "a VLAN or a macvlan on it": any(Path("/sys/class/net", name).glob("upper_*")),
    }
    for use, applies in uses.items():
        if applies:
            raise Failure(f"{name} is in use, as it has {use}: choose ports that carry nothing else")
    return link


@contextmanager
def lent(role: str, names: dict[str, str]) -> Iterator[Namespace]:
    """A new namespace with these NICs under their new names. Each comes back with its name, up or down as it was."""
    namespace = Namespace(f"crowfly-bench-{os.getpid()}-{role}")
    links = {name: unused_link(name) for name in names}
    with ExitStack() as undo:
        run("ip", "netns", "add", namespace.name)
        undo.callback(run, "ip", "netns", "delete", namespace.name)
        for name, new in names.items():
            run("ip", "link", "set", "dev", name, "netns", namespace.name, "name", new)
            state = "up" if "UP" in links[name]["flags"] else "down"
            back = [f"link set {new} down promisc off", f"link set {new} netns {os.getpid()} name {name} {state}"]
            undo.callback(namespace.ip, back)
        namespace.ip([f"link set {name} up" for name in ("lo", *names.values())])
        yield namespace
