//! A tunnel's options, as `linux/if_tunnel.h` and `linux/if_link.h` number them.
//!
//! An option that is set and not read here leaves the tunnel to the kernel.

use crate::forward::stations::{
    ENDPOINT_CARRIES_IPV4, ENDPOINT_CARRIES_IPV6, ENDPOINT_DF_FOR_IPV6, ENDPOINT_ETHERNET, ENDPOINT_GRE,
    ENDPOINT_HASHES_LABEL, ENDPOINT_IGNORES_ECN, ENDPOINT_INHERITS_CLASS, ENDPOINT_INHERITS_DF,
    ENDPOINT_INHERITS_LABEL, ENDPOINT_INHERITS_TTL, ENDPOINT_LEARNS, ENDPOINT_NEEDS_CHECKSUM, ENDPOINT_PPPOE,
    ENDPOINT_SENDS_CHECKSUM, ENDPOINT_SIT, ENDPOINT_VXLAN,
};
use crate::forward::tunnel::{Encapsulation, GRE_CHECKSUM, GRE_KEY, IPIP, IPV6_IN_IP, Tunnel};
use crate::host::netlink::Attributes;
use crate::net::IfIndex;
use std::net::IpAddr;

const BOTH_FAMILIES: u32 = ENDPOINT_CARRIES_IPV4 | ENDPOINT_CARRIES_IPV6;

/// Remembers which have been asked for.
struct Options<'a> {
    data: Attributes<'a>,
    read: Vec<u16>,
    tunnel: Tunnel,
}

impl Options<'_> {
    fn array<const N: usize>(&mut self, kind: u16) -> [u8; N] {
        self.data.array(kind).inspect(|_| self.read.push(kind)).unwrap_or([0; N])
    }

    fn byte(&mut self, kind: u16) -> u8 {
        self.array::<1>(kind)[0]
    }

    fn address(&mut self, kind: u16) -> Option<IpAddr> {
        self.read.push(kind);
        self.data.ip(kind).filter(|address| !address.is_unspecified())
    }

    fn device(&mut self, kind: u16) {
        self.tunnel.device = Some(u32::from_ne_bytes(self.array(kind))).filter(|index| *index != 0).map(IfIndex);
    }

    fn flag_if(&mut self, holds: bool, flag: u32) {
        self.tunnel.flags |= if holds { flag } else { 0 };
    }

    fn refuse_if(&mut self, holds: bool, why: &str) {
        if holds && self.tunnel.obstacle.is_none() {
            self.tunnel.obstacle = Some(why.to_owned());
        }
    }

    /// What GRE and the plain IP tunnels have in common.
    fn ends(&mut self, [device, local, remote, ttl]: [u16; 4]) {
        self.device(device);
        (self.tunnel.local, self.tunnel.remote, self.tunnel.ttl) =
            (self.address(local), self.address(remote), self.byte(ttl));
        self.flag_if(self.tunnel.ttl == 0, ENDPOINT_INHERITS_TTL);
        self.refuse_if(self.tunnel.remote.is_none_or(|it| it.is_multicast()), "it has no single `remote`");
    }

    /// SIT inherits the class only if that is 1, and the others whenever it is odd.
    fn over_ipv4(&mut self, [class, path_mtu]: [u16; 2], is_sit: bool) {
        (self.tunnel.class, self.tunnel.sets_df) = (self.byte(class), self.byte(path_mtu) != 0);
        self.flag_if(if is_sit { self.tunnel.class == 1 } else { self.tunnel.class & 1 == 1 }, ENDPOINT_INHERITS_CLASS);
    }

    fn over_ipv6(&mut self, [limit, flow, flags, encap_flags]: [u16; 4]) {
        // iproute2 sets one of them even without `encap`.
        self.read.push(encap_flags);
        let ([no_limit, inherits_class, inherits_label], sends_and_receives) = ([1, 2, 4], 0x3_0000);
        let (limit, flow, flags) =
            (self.byte(limit), u32::from_be_bytes(self.array(flow)), u32::from_ne_bytes(self.array(flags)));
        self.tunnel.encapsulation_limit = (flags & no_limit == 0).then_some(limit);
        self.tunnel.class = (flow >> 20) as u8;
        self.tunnel.label = if flags & inherits_label == 0 { flow & 0xf_ffff } else { 0 };
        self.tunnel.flags |= ENDPOINT_HASHES_LABEL;
        self.flag_if(flags & inherits_class != 0, ENDPOINT_INHERITS_CLASS);
        self.flag_if(flags & inherits_label != 0, ENDPOINT_INHERITS_LABEL);
        self.refuse_if(self.tunnel.local.is_none(), "it has no `local` address");
        let others = flags & !(no_limit | inherits_class | inherits_label | sends_and_receives);
        self.refuse_if(others != 0, "it inherits a mark or the outer DSCP, or allows a local remote");
    }

    fn gre(&mut self, is_ipv6: bool, has_ethernet: bool) {
        let ([in_flags, out_flags], [in_key, out_key], ignore_df) = ([2, 3], [4, 5], 19);
        let flags = [in_flags, out_flags].map(|kind| u16::from_be_bytes(self.array(kind)));
        let keys = [in_key, out_key].map(|kind| u32::from_be_bytes(self.array(kind)));
        (self.tunnel.encapsulation, self.tunnel.flags) =
            (Encapsulation::Gre { flags, keys }, ENDPOINT_GRE | BOTH_FAMILIES);
        self.ends([1, 6, 7, 8]);
        self.refuse_if((flags[0] | flags[1]) & !(GRE_CHECKSUM | GRE_KEY) != 0, "it has sequence numbers");
        self.flag_if(has_ethernet, ENDPOINT_ETHERNET);
        self.flag_if(flags[1] & GRE_CHECKSUM != 0, ENDPOINT_SENDS_CHECKSUM);
        if is_ipv6 {
            self.over_ipv6([11, 12, 13, 15]);
            self.tunnel.flags |= ENDPOINT_IGNORES_ECN;
        } else {
            self.over_ipv4([9, 10], false);
            let inherits_df = self.byte(ignore_df) == 0;
            self.flag_if(inherits_df, ENDPOINT_INHERITS_DF);
        }
    }

    fn ip(&mut self, kind: &str) {
        let (protocol, [prefix_of_6rd, its_length]) = (self.byte(9), [11, 13]);
        self.ends([1, 2, 3, 4]);
        self.flag_if([0, IPIP].contains(&protocol) && kind != "sit", ENDPOINT_CARRIES_IPV4);
        self.flag_if([0, IPV6_IN_IP].contains(&protocol) && kind != "ipip", ENDPOINT_CARRIES_IPV6);
        self.refuse_if(self.tunnel.flags & BOTH_FAMILIES == 0, "it is not in its usual `mode`");
        match kind {
            "ip6tnl" => return self.over_ipv6([6, 7, 8, 16]),
            "sit" => {
                let prefix =
                    (u128::from_be_bytes(self.array(prefix_of_6rd)), u16::from_ne_bytes(self.array(its_length)));
                self.refuse_if(![(0, 0), (0x2002 << 112, 16)].contains(&prefix), "it has a `6rd-prefix`");
                self.tunnel.flags |= ENDPOINT_SIT;
            }
            _ => self.tunnel.flags |= ENDPOINT_INHERITS_DF,
        }
        self.over_ipv4([5, 10], kind == "sit");
    }

    fn vxlan(&mut self) {
        let [id, remote, device, local, ttl, class, learning, ageing, limit, source_ports] =
            [1, 2, 3, 4, 5, 6, 7, 8, 9, 10];
        let [port, remote6, local6, checksum, no_checksum6, takes_none6] = [15, 16, 17, 18, 19, 20];
        let [label, inherits_ttl, df, local_bypass, reserved_bits] = [26, 28, 29, 31, 33];
        // These are about frames that stay with the kernel.
        self.read.extend([limit, local_bypass, reserved_bits]);
        self.device(device);
        self.tunnel.encapsulation = Encapsulation::Vxlan {
            id: u32::from_ne_bytes(self.array(id)),
            port: u16::from_be_bytes(self.array(port)),
            source_ports: bytemuck::cast::<[u8; 4], [[u8; 2]; 2]>(self.array(source_ports)).map(u16::from_be_bytes),
            ageing: u32::from_ne_bytes(self.array(ageing)),
        };
        self.tunnel.local = self.address(local).or(self.address(local6));
        self.tunnel.remote = self.address(remote).or(self.address(remote6));
        (self.tunnel.ttl, self.tunnel.class) = (self.byte(ttl), self.byte(class));
        self.tunnel.label = u32::from_be_bytes(self.array(label));
        let [learns, inherits_ttl, checksum, no_checksum6, takes_none6] =
            [learning, inherits_ttl, checksum, no_checksum6, takes_none6].map(|kind| self.byte(kind) != 0);
        let (df, is_ipv6) = (self.byte(df), self.tunnel.is_over_ipv6());
        (self.tunnel.flags, self.tunnel.sets_df) = (ENDPOINT_VXLAN | ENDPOINT_ETHERNET | BOTH_FAMILIES, df == 1);
        self.flag_if(df == 2, ENDPOINT_INHERITS_DF | ENDPOINT_DF_FOR_IPV6);
        self.flag_if(self.tunnel.class == 1, ENDPOINT_INHERITS_CLASS);
        self.flag_if(learns, ENDPOINT_LEARNS);
        self.flag_if(inherits_ttl, ENDPOINT_INHERITS_TTL);
        self.flag_if(if is_ipv6 { !no_checksum6 } else { checksum }, ENDPOINT_SENDS_CHECKSUM);
        self.flag_if(is_ipv6 && !takes_none6, ENDPOINT_NEEDS_CHECKSUM);
    }
}

/// `None` for a kind of device that is none of these tunnels.
pub fn parse(kind: &str, data: Attributes<'_>) -> Option<Tunnel> {
    let mut options = Options { data, read: Vec::new(), tunnel: Tunnel::default() };
    match kind {
        "gre" | "gretap" | "ip6gre" | "ip6gretap" => options.gre(kind.starts_with("ip6"), kind.ends_with("tap")),
        "ipip" | "sit" | "ip6tnl" => options.ip(kind),
        "vxlan" => options.vxlan(),
        "ppp" => (options.tunnel.encapsulation, options.tunnel.flags) = (Encapsulation::Pppoe, ENDPOINT_PPPOE),
        _ => return None,
    }
    let is_set = |value: &[u8]| value.is_empty() || value.iter().any(|byte| *byte != 0);
    let has_unknown = data.iter().any(|(kind, value)| is_set(value) && !options.read.contains(&kind));
    options
        .refuse_if(has_unknown, "it has an option that the fast path lacks, such as `external`, `encap` or `fwmark`");
    Some(options.tunnel)
}
