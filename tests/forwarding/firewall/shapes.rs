//! Rulesets in the shape of those that the common tools write.

use super::packet::{Packet, SYN, TCP, at};
use super::rig::{BURST, Rig, fast_flows};
use crate::router::Engine;
use anyhow::{Context, Result};

on_both_engines!(the_common_rulesets_pass_what_linux_does_and_their_flows_are_fast);

const FIREWALLD: &str = "nft 'table inet zones {
    chain inside { }
    chain early_zones { iifname p0 goto inside; goto inside; }
    chain early { type filter hook prerouting priority -140; jump early_zones; }
    chain sources { type filter hook prerouting priority 10
        icmpv6 type { nd-router-advert, nd-neighbor-solicit } accept
        meta nfproto ipv6 fib saddr . mark . iif oif missing drop
    }
    chain trusted { accept; }
    chain forward { type filter hook forward priority 10
        ct state { established, related } accept
        ct status dnat accept
        ct state invalid drop
        ip6 daddr { ::/96, 2002::/24 } reject with icmpv6 addr-unreachable
        iifname p0 goto trusted
        reject with icmpx admin-prohibited
    }
    chain hide { type nat hook postrouting priority 110; meta nfproto ipv4 oifname p1 masquerade; }
}'";

const UFW: &str = "for tool in iptables-nft ip6tables-nft; do
    $tool -P FORWARD DROP
    for chain in logging before user after; do $tool -N $chain; $tool -A FORWARD -j $chain; done
    [ $tool = iptables-nft ] || $tool -A before -m rt --rt-type 0 -j DROP
    $tool -A before -m conntrack --ctstate RELATED,ESTABLISHED -j ACCEPT
    $tool -A user -i p0 -o p1 -m comment --comment out -j ACCEPT
    $tool -A after -m limit --limit 3/min -j LOG
done";

const DOCKER: &str = "for tool in iptables-nft ip6tables-nft; do
    $tool -P FORWARD DROP
    for chain in USER ISOLATION; do $tool -N $chain; $tool -A FORWARD -j $chain; done
    $tool -A USER -j RETURN
    $tool -A ISOLATION -i p0 -o p2 -j DROP
    $tool -A FORWARD -o p0 -m conntrack --ctstate RELATED,ESTABLISHED -j ACCEPT
    $tool -A FORWARD -i p0 ! -o p0 -j ACCEPT
    $tool -t nat -N PORTS
    $tool -t nat -A PREROUTING -m addrtype --dst-type LOCAL -j PORTS
    $tool -t nat -A POSTROUTING ! -o p0 -j MASQUERADE
done";

const VYOS: &str = "for family in ip ip6; do nft \"table $family guard {
    chain tracking { accept; }
    chain raw { type filter hook prerouting priority -300; counter jump tracking; notrack; }
    chain states { ct state established counter accept; ct state invalid counter drop; return; }
    chain inside { counter accept; }
    chain forward { type filter hook forward priority 0
        jump states
        iifname p0 counter jump inside
        counter drop
    }
    chain hide { type nat hook postrouting priority 100; oifname p1 counter masquerade; }
}\"; done";

const OPENWRT: &str = "nft 'table inet fw {
    ct helper files { type \"ftp\" protocol tcp; }
    chain helpers { tcp dport 21 ct helper set files; }
    chain aid { type filter hook prerouting priority 0; iifname p0 jump helpers; }
    chain clamp { type filter hook forward priority -150
        oifname p1 tcp flags syn / fin,syn,rst tcp option maxseg size set rt mtu
    }
    chain lan { oifname p1 counter accept; }
    chain forward { type filter hook forward priority 0; policy drop
        ct state vmap { established : accept, related : accept, invalid : drop }
        iifname vmap { p0 : jump lan }
        meta l4proto tcp reject with tcp reset
    }
    chain hide { type nat hook postrouting priority 100; oifname p1 masquerade; }
}'";

const SHOREWALL: &str = "for tool in iptables-nft ip6tables-nft; do
    $tool -P FORWARD DROP
    $tool -t raw -A PREROUTING -p tcp --dport 21 --syn -j CT --helper ftp
    $tool -t mangle -A FORWARD -j MARK --set-xmark 0x0/0xff
    for chain in flags loc-net net-loc; do $tool -N $chain; done
    $tool -A flags -p tcp --tcp-flags ALL FIN,PSH,URG -j DROP
    $tool -A flags -p tcp --tcp-flags ALL NONE -j DROP
    $tool -A flags -p tcp --sport 0 --syn -j DROP
    $tool -A FORWARD -p tcp --tcp-flags SYN,RST SYN -j TCPMSS --clamp-mss-to-pmtu
    $tool -A FORWARD -p tcp -j flags
    $tool -A FORWARD -p udp -m multiport --dports 135,137:139 -j DROP
    $tool -A FORWARD -i p0 -j loc-net
    $tool -A FORWARD -i p1 -j net-loc
    $tool -A loc-net -j ACCEPT
    $tool -A net-loc -m state --state ESTABLISHED,RELATED -j ACCEPT
    $tool -t nat -A POSTROUTING -o p1 -j MASQUERADE
done";

/// Host 0 may reach host 1, and not the other way round.
pub fn is_followed(rig: &Rig, port: u16) -> Result<()> {
    let mut flows = rig.fast_flows([0, 1], port)?;
    let fast =
        (0..8).map(|_| flows.iter_mut().map(|flow| rig.round(flow)).sum::<Result<usize>>()).sum::<Result<usize>>()?;
    // Two seconds into each UDP flow, a burst may go to the kernel.
    assert!(fast * 100 > 8 * flows.len() * BURST * 95, "only {fast} were fast");
    for is_ipv6 in [false, true] {
        let stranger = Packet::new(TCP, at(is_ipv6, 1, 7, port), at(is_ipv6, 0, 1, 22));
        assert_eq!(rig.pass(1, &[Packet { flags: SYN, ..stranger }, stranger])?.arrived, []);
    }
    Ok(())
}

fn the_common_rulesets_pass_what_linux_does_and_their_flows_are_fast(engine: Engine) -> Result<()> {
    let rig = Rig::new(engine, "", fast_flows())?;
    for (port, script) in (5000..).zip([FIREWALLD, UFW, DOCKER, VYOS, OPENWRT, SHOREWALL]) {
        rig.change(&format!("nft flush ruleset\n{script}"))?;
        is_followed(&rig, port).context(script)?;
    }
    Ok(())
}

#[test]
fn a_source_without_a_way_back_is_left_to_the_rule_that_checks_it() -> Result<()> {
    let rig = Rig::new(Engine::Xdp, FIREWALLD, fast_flows())?;
    let mut flow = rig.fast_flow(0, Packet::new(TCP, at(true, 0, 1, 5000), at(true, 1, 1, 443)))?;
    flow.hosts[0] = 2;
    assert_eq!(rig.send(&mut flow, 0, 5)?.arrived, []);
    Ok(())
}
