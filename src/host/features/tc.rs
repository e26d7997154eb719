//! The qdiscs, filters and BPF programs of tc on the ports.

#![allow(unsafe_code)]

use crate::host::netlink::{self, Message, Netlink, Request};
use crate::kernel_path::{Cause, Device, Devices, Hook, Point};
use crate::net::{Family, IfIndex};
use libbpf_rs::libbpf_sys;
use std::collections::BTreeSet;
use std::io;

/// The parents of the filters on a `clsact` qdisc. An `ingress` qdisc answers to the first as well.
const INGRESS: u32 = 0xffff_fff2;
const EGRESS: u32 = 0xffff_fff3;
/// Those that Linux and systemd set up by themselves, and which neither shape nor police.
const PLAIN: [&str; 4] = ["noqueue", "pfifo_fast", "mq", "fq_codel"];

/// A qdisc or a filter.
struct Object {
    interface: IfIndex,
    handle: u32,
    /// Of a filter.
    ether_type: u16,
    kind: String,
}

fn parse(message: Message<'_>) -> Option<Object> {
    let (fixed, attributes) = message.split::<20>()?;
    let (interface, handle, info) =
        (IfIndex(netlink::word(fixed, 4)), netlink::word(fixed, 8), netlink::word(fixed, 16));
    Some(Object { interface, handle, ether_type: u16::from_be(info as u16), kind: attributes.text(libc::TCA_KIND)? })
}

fn hook(name: String, point: fn(Devices) -> Point, devices: Devices) -> Hook {
    Hook { cause: Cause::Tc, name, point: point(devices), translates: false }
}

/// The kind of the first filter below a parent that is for packets of this family, or else for tagged frames, with the
/// devices whose packets it can take.
fn filter(
    netlink: &mut Netlink,
    family: Family,
    interface: IfIndex,
    parent: u32,
) -> io::Result<Option<(String, Devices)>> {
    let request = Request::new(libc::RTM_GETTFILTER, 0, &[bytemuck::cast_slice(&[0, interface.0, 0, parent, 0])]);
    let (filters, own) =
        (netlink.dump(&request, parse)?, if family == Family::Ipv4 { libc::ETH_P_IP } else { libc::ETH_P_IPV6 });
    let first =
        |types: &[i32]| filters.iter().find(|it| types.contains(&it.ether_type.into())).map(|it| it.kind.clone());
    let tagged = first(&[libc::ETH_P_8021Q, libc::ETH_P_8021AD]).map(|kind| (kind, Devices::Above(interface)));
    Ok(first(&[libc::ETH_P_ALL, libc::ETH_P_PPP_SES, own]).map(|kind| (kind, Devices::Index(interface))).or(tagged))
}

/// [`Point::Ingress`] or [`Point::Egress`].
type Side = fn(Devices) -> Point;

pub fn read(family: Family, ports: &BTreeSet<IfIndex>) -> io::Result<Vec<Hook>> {
    let (mut netlink, mut hooks) = (Netlink::route()?, Vec::new());
    let of_ports = |message: Message<'_>| parse(message).filter(|qdisc| ports.contains(&qdisc.interface));
    for Object { interface, handle, kind, .. } in
        netlink.dump(&Request::new(libc::RTM_GETQDISC, 0, &[&[0; 20]]), of_ports)?
    {
        let parents: &[(u32, &str, Side)] = match &*kind {
            "ingress" => &[(INGRESS, "ingress", Point::Ingress)],
            "clsact" => &[(INGRESS, "ingress", Point::Ingress), (EGRESS, "egress", Point::Egress)],
            // Only a qdisc that the kernel made by default has no handle, and none can be given a filter or a rate.
            _ if handle == 0 => &[],
            _ if PLAIN.contains(&&*kind) => &[(handle, "egress", Point::Egress)],
            _ => {
                hooks.push(hook(
                    format!("the qdisc {kind} {:x}:", handle >> 16),
                    Point::Egress,
                    Devices::Index(interface),
                ));
                &[]
            }
        };
        for (parent, side, point) in parents {
            let found = filter(&mut netlink, family, interface, *parent)?;
            hooks.extend(
                found.map(|(kind, devices)| hook(format!("a tc {kind} filter on its {side}"), *point, devices)),
            );
        }
    }
    Ok(hooks)
}

/// Those attached without a qdisc, as Linux 6.6 and later allow.
pub fn programs(ports: &[&Device]) -> io::Result<Vec<Hook>> {
    let sides: [(_, _, Side); 2] = [
        (libbpf_sys::BPF_TCX_INGRESS, "ingress", Point::Ingress),
        (libbpf_sys::BPF_TCX_EGRESS, "egress", Point::Egress),
    ];
    let mut hooks = Vec::new();
    for (port, (kind, side, point)) in ports.iter().flat_map(|port| sides.map(|side| (port, side))) {
        let mut query = libbpf_sys::bpf_prog_query_opts {
            sz: size_of::<libbpf_sys::bpf_prog_query_opts>() as _,
            ..Default::default()
        };
        // SAFETY: `query` is whole, and has no array for the kernel to fill. The count is in its union.
        let (result, count) = unsafe {
            (libbpf_sys::bpf_prog_query_opts(port.index.0 as i32, kind, &mut query), query.__bindgen_anon_1.count)
        };
        match -result {
            0 if count > 0 => {
                hooks.push(hook(format!("a tcx BPF program on its {side}"), point, Devices::Index(port.index)))
            }
            0 | libc::EINVAL | libc::ENODEV => {}
            error => return Err(io::Error::from_raw_os_error(error)),
        }
    }
    Ok(hooks)
}
