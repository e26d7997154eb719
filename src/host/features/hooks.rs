//! Whatever else is on netfilter's hooks, such as a BPF program or a module, as `nft list hooks` shows it.

use crate::host::netlink::{self, Message, Netlink, Request};
use crate::kernel_path::{Cause, Device, Devices, Hook, Point};
use crate::net::Family;
use std::io;
use std::sync::OnceLock;

const GET_HOOKS: u16 = 12 << 8;
const NUMBER: u16 = 1;
const DEVICE: u16 = 3;
const FUNCTION: u16 = 4;

/// The starts of the names of functions that do nothing to a transit packet by themselves: what they act on is read
/// apart, or they only track it, or they are for the machine's own sockets.
const KNOWN: [&str; 27] = [
    // What stands for a moment in the place of a hook that is being removed (`nf_remove_net_hook`).
    "accept_all",
    "nft_do_chain",
    "nft_nat_do_chain",
    "nf_route_table_hook",
    "ipt_do_table",
    "iptable_",
    "nf_nat_ipv4_",
    "nf_flow_offload_",
    "ip_vs_",
    "ipv4_conntrack_",
    "ipv4_confirm",
    "nf_confirm",
    "ipv4_synproxy_hook",
    "ip6t_do_table",
    "ip6table_",
    "nf_nat_ipv6_",
    "ipv6_conntrack_",
    "ipv6_defrag",
    "ipv6_confirm",
    "ipv6_synproxy_hook",
    "selinux_ipv6_",
    "ip_sabotage_in",
    "selinux_ip_",
    "selinux_ipv4_",
    "apparmor_ip",
    "smack_ip",
    "vrf_",
];

fn functions(netlink: &mut Netlink, family: i32, number: i32, device: Option<&str>) -> io::Result<Vec<String>> {
    let request = Request::new(GET_HOOKS, 0, &[&[family as u8, 0, 0, 0]]).with(NUMBER, &number.to_be_bytes());
    let request =
        device.into_iter().fold(request, |request, name| request.with(DEVICE, format!("{name}\0").as_bytes()));
    netlink.dump(&request, |message: Message<'_>| message.split::<4>()?.1.text(FUNCTION))
}

/// That takes `CONFIG_NETFILTER_NETLINK_HOOK`. Without it each request looks for a module, so this asks once.
pub fn can_be_listed() -> bool {
    static ANSWER: OnceLock<bool> = OnceLock::new();
    let ask =
        || functions(&mut Netlink::open(libc::NETLINK_NETFILTER)?, libc::NFPROTO_IPV4, libc::NF_INET_FORWARD, None);
    *ANSWER.get_or_init(|| ask().is_ok())
}

pub fn read(family: Family, ports: &[&Device]) -> io::Result<Vec<Hook>> {
    if !can_be_listed() {
        return Ok(Vec::new());
    }
    let common = [
        (libc::NF_INET_PRE_ROUTING, "prerouting", Point::Prerouting),
        (libc::NF_INET_FORWARD, "forward", Point::Forward),
        (libc::NF_INET_POST_ROUTING, "postrouting", Point::Postrouting),
    ];
    let of_tunnels =
        [(libc::NF_INET_LOCAL_IN, "input", Point::Input), (libc::NF_INET_LOCAL_OUT, "output", Point::Output)];
    let common = common.into_iter().chain(of_tunnels.into_iter().filter(|_| ports.iter().any(|port| port.is_tunnel)));
    let of_ports = ports.iter().flat_map(|port| {
        let own = || Devices::Index(port.index);
        [(0, "ingress", Point::Ingress(own())), (1, "egress", Point::Egress(own()))]
            .map(|hook| (Some(&*port.name), hook))
    });
    let (mut netlink, mut hooks) = (Netlink::open(libc::NETLINK_NETFILTER)?, Vec::new());
    for (device, (number, hook, point)) in common.map(|hook| (None, hook)).chain(of_ports) {
        let family = if device.is_some() { libc::NFPROTO_NETDEV } else { netlink::family_number(family).into() };
        let found = match functions(&mut netlink, family, number, device) {
            // The port has just gone, or this kernel has no such hook.
            Err(_) if device.is_some() => continue,
            found => found?,
        };
        for function in found.iter().filter(|function| !KNOWN.iter().any(|known| function.starts_with(known))) {
            let name = format!("the kernel function {function}, on netfilter's {hook} hook");
            hooks.push(Hook { cause: Cause::Firewall, name, point: point.clone(), translates: true });
        }
    }
    Ok(hooks)
}
