"""The two forwarders. Both take their routes from the kernel's table."""

import json
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cases import EGRESS, INGRESS, Case, filter_for_crowfly, filter_for_nftables
from machine import Failure, Namespace, run, wait_until


@contextmanager
def routed(namespace: Namespace, case: Case, routes: int) -> Iterator[None]:
    namespace.run("sysctl", "-w", "net.ipv4.ip_forward=1", *["net.ipv6.conf.all.forwarding=1"] * case.is_ipv6)
    namespace.wait_for_carrier((INGRESS, EGRESS))
    namespace.ip(case.ip_commands(routes))
    yield
    if case.vlans:
        namespace.ip([f"link delete {name}" for name in case.interfaces()])
    else:
        # That takes the addresses, routes and neighbors of both families away.
        namespace.ip(
            [
                f"{step} {name}"
                for name in case.interfaces()
                for step in ("address flush dev", "link set down dev", "link set up dev")
            ]
        )


@contextmanager
def linux(namespace: Namespace, case: Case) -> Iterator[None]:
    if case.is_filtered:
        namespace.run("nft", "-f", "-", text=filter_for_nftables())
    yield
    if case.is_filtered:
        namespace.run("nft", "delete table ip bench")


@dataclass(frozen=True)
class Crowfly:
    program: str
    socket: Path

    def show(self, subject: str) -> Any:
        return json.loads(run(self.program, "show", subject, "--json", "--socket", str(self.socket)))

    def mode(self) -> str:
        modes = {f"engine {row['engine']}, {row['port']}" for row in self.show("interfaces") if row.get("engine")}
        return "; ".join(sorted(modes)) or "no port"

    def forwarded(self) -> int:
        """The packets that the kernel did not see."""
        return sum(port["forwarded"] for port in self.show("counters")["ports"])


@contextmanager
def crowfly(namespace: Namespace, case: Case, routes: int, program: str, dataplane: object) -> Iterator[Crowfly]:
    interfaces: dict[str, object] = {name: {} for name in case.interfaces()}
    config = {"dataplane": dataplane, "interfaces": interfaces}
    if case.is_filtered:
        interfaces[INGRESS] = {"filter": {"in": "bench"}}
        config["filters"] = {"bench": filter_for_crowfly()}
    with tempfile.TemporaryDirectory() as name:
        file, log, router = Path(name, "config.yaml"), Path(name, "log"), Crowfly(program, Path(name, "socket"))
        file.write_text(json.dumps(config))
        command = namespace.command(
            program, "run", f"--config={file}", f"--socket={router.socket}", f"--state-dir={name}"
        )
        with log.open("w") as output:
            process = subprocess.Popen(command, stdout=output, stderr=output)

        def has_routes() -> bool:
            if process.poll() is not None:
                raise Failure(f"crowfly ended:\n{log.read_text()}")
            counters = router.show("counters") if router.socket.exists() else {}
            table = counters.get("ipv6_routes" if case.is_ipv6 else "routes")
            return bool(table and table["settled"] and table["fib"] >= routes)

        try:
            wait_until("crowfly to read the routes", has_routes)
            yield router
        finally:
            process.terminate()
            process.wait()
