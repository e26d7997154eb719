//! The operator's firewall and NAT on the fast path, with a kernel router as the oracle.

mod changes;
mod connections;
pub mod packet;
mod products;
mod random;
pub mod rig;
mod shapes;
mod telling;

/// Hosts 0 and 2 are inside, and host 1 is the world. Port 8080 of the router leads to host 2, from outside and inside.
pub const HOME: &str = "
table inet home {
    set blocked { type ipv4_addr; flags interval; }
    chain forward {
        type filter hook forward priority 0; policy drop
        ip saddr @blocked drop
        ct state invalid drop
        ct state established,related accept
        iifname { p0, p2 } accept
        ct status dnat accept
    }
    chain inward {
        type nat hook prerouting priority -100
        ip daddr 10.0.0.1 th dport 8080 meta l4proto { tcp, udp } dnat ip to 243.0.0.9:80
        ip6 daddr 2001:db8::1 th dport 8080 meta l4proto { tcp, udp } dnat ip6 to [2001:db8:8200::9]:80
    }
    chain outward {
        type nat hook postrouting priority 100
        th sport 7000 meta l4proto { tcp, udp } meta nfproto ipv4 snat ip to 198.51.100.7:7001
        th sport 7000 meta l4proto { tcp, udp } meta nfproto ipv6 snat ip6 to [2001:db8:7::7]:7001
        oifname p1 masquerade
        iifname p2 oifname p2 masquerade
    }
}";

pub fn at_home(engine: crate::router::Engine) -> anyhow::Result<rig::Rig> {
    rig::Rig::new(engine, &format!("nft '{HOME}'"), rig::fast_flows())
}
