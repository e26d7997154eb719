//! Hosts, ordinary traffic between them, and the kernel's count of it.

use super::{Namespace, PATIENCE, veth};
use anyhow::{Context, Result, anyhow, ensure};
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};

/// A host at `NETWORK.2/24` on its `eth0`, cabled to a router's `interface`, which gets `NETWORK.1/24` and
/// is its gateway. `network` is three octets, such as `10.1.0`.
pub fn host(router: &Namespace, interface: &str, network: &str) -> Result<Namespace> {
    let host = Namespace::new("host")?;
    veth(router, interface, &host, "eth0")?;
    router.address(interface, &format!("{network}.1/24"))?;
    host.ip(&format!("address add {network}.2/24 dev eth0\nroute add default via {network}.1"))?;
    Ok(host)
}

/// Succeeds if one echo request is answered within a second.
pub fn ping(from: &Namespace, address: &str) -> Result<()> {
    from.sh(&format!("ping -n -c 1 -W 1 {address}")).map(drop)
}

/// Sends `length` random bytes over TCP to `address`, which `to` owns, and checks that the same arrive.
pub fn tcp_transfer(from: &Namespace, to: &Namespace, address: &str, length: usize) -> Result<()> {
    let listener = to.enter(|| Ok(TcpListener::bind((address, 0))?))?;
    let target = listener.local_addr()?;
    let mut sender = from.enter(|| TcpStream::connect_timeout(&target, PATIENCE / 4).context("cannot connect"))?;
    // This also bounds `accept`, should the handshake's last packet never arrive.
    socket2::SockRef::from(&listener).set_read_timeout(Some(PATIENCE / 4))?;
    let (mut receiver, _) = listener.accept().context("cannot accept")?;
    receiver.set_read_timeout(Some(PATIENCE / 4))?;
    sender.set_write_timeout(Some(PATIENCE / 4))?;
    let (mut sent, mut received) = (vec![0; length], vec![0; length]);
    fastrand::Rng::with_seed(1).fill(&mut sent);
    std::thread::scope(|scope| {
        let sending = scope.spawn(|| sender.write_all(&sent));
        receiver.read_exact(&mut received).context("the transfer stalled")?;
        anyhow::Ok(sending.join().map_err(|_| anyhow!("the sender panicked"))??)
    })?;
    ensure!(sent == received, "the bytes that arrived differ from those sent");
    Ok(())
}

/// A counter of `/proc/net/snmp`, such as `InCsumErrors` in the group `Udp`.
pub fn snmp(namespace: &Namespace, group: &str, name: &str) -> Result<u64> {
    let text = namespace.read("/proc/thread-self/net/snmp")?;
    let mut rows = text.lines().filter_map(|line| line.strip_prefix(group)?.strip_prefix(": "));
    let (names, values) = rows.next().zip(rows.next()).with_context(|| format!("no group {group}"))?;
    let (_, value) = names.split(' ').zip(values.split(' ')).find(|(other, _)| *other == name).context("no counter")?;
    Ok(value.parse()?)
}

/// `ForwDatagrams`: how many packets the kernel itself has forwarded.
pub fn forwarded_by_kernel(namespace: &Namespace) -> Result<u64> {
    let of_ipv6 = namespace.read("/proc/thread-self/net/snmp6").unwrap_or_default();
    let of_ipv6 = of_ipv6.lines().find_map(|line| line.strip_prefix("Ip6OutForwDatagrams")).unwrap_or("0");
    Ok(snmp(namespace, "Ip", "ForwDatagrams")? + of_ipv6.trim().parse::<u64>()?)
}
