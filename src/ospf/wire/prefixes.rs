//! How an LSA names a prefix. OSPFv2 does so by the Link State ID and a mask (§12.1.4, Appendix E). OSPFv3 has the
//! prefix in the body, and any ID will do.

use super::{About, Body, LsType, Lsa, Version, v3};
use crate::net::{RouterId, masked_prefix, octets};
use ipnet::IpNet;
use std::net::{IpAddr, Ipv4Addr};

const MOST_TRIES: usize = 256;

/// The network that a summary-LSA or an external LSA is about, unless it can have no route.
pub fn destination(lsa: &Lsa) -> Option<IpNet> {
    let key = lsa.key();
    matches!(key.ls_type, LsType::SUMMARY | LsType::EXTERNAL | LsType::NSSA).then_some(())?;
    match lsa.version() {
        Version::Two => masked_prefix(key.address(), Ipv4Addr::from(*lsa.body_bytes().first_chunk::<4>()?)),
        Version::Three(family) => {
            v3::lone_prefix(family, lsa.body_bytes()).filter(|listed| listed.is_routable()).map(|listed| listed.prefix)
        }
    }
}

/// The AS boundary router that a type 4 summary is about.
pub fn boundary_router(lsa: &Lsa) -> Option<RouterId> {
    let key = Some(lsa.key()).filter(|key| key.ls_type == LsType::ASBR_SUMMARY)?;
    match lsa.body() {
        Ok(Body::Summary(summary)) => {
            Some(if let About::Router(router) = summary.about { router } else { RouterId(key.id) })
        }
        _ => None,
    }
}

/// What the database finds an LSA by: its [`destination`], or its [`boundary_router`] as a host prefix.
pub fn subject(lsa: &Lsa) -> Option<IpNet> {
    destination(lsa).or_else(|| boundary_router(lsa).map(|router| IpAddr::V4(router.into()).into()))
}

/// The Link State ID that we give a prefix unless another prefix holds it.
pub fn usual_id(prefix: IpNet) -> u32 {
    match prefix {
        IpNet::V4(prefix) => prefix.network().into(),
        IpNet::V6(_) => hashed_id(prefix),
    }
}

/// FNV-1a. It is the same in every run and release, so that a restart renames nothing.
fn hashed_id(prefix: IpNet) -> u32 {
    let bytes = octets(prefix.network()).to_vec().into_iter().chain([prefix.prefix_len()]);
    bytes.fold(0x811c_9dc5, |hash: u32, byte| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193))
}

/// For OSPFv3, in which no prefix need displace another.
pub fn choose_unused_id(prefix: IpNet, is_free: impl Fn(u32) -> bool) -> Option<u32> {
    let others = (0..MOST_TRIES as u32).map(|step| hashed_id(prefix).wrapping_add(step));
    [usual_id(prefix)].into_iter().chain(others).find(|id| is_free(*id))
}

/// A Link State ID for `prefix`. `holder` tells which of our prefixes has an ID now.
///
/// An IPv4 prefix takes its network address if that is free, else its broadcast address, else another of its addresses.
/// Only a prefix with no free address, such as a host route, displaces a shorter one. 0.0.0.0 is kept for the
/// default route.
pub fn choose_id(prefix: IpNet, holder: impl Fn(u32) -> Option<IpNet>) -> Option<u32> {
    let IpAddr::V4(broadcast) = prefix.broadcast() else {
        return choose_unused_id(prefix, |id| holder(id).is_none());
    };
    if prefix.prefix_len() == 0 {
        return Some(0);
    }
    let (first, last) = (usual_id(prefix), u32::from(broadcast));
    let ids = || [first].into_iter().chain((first..=last).rev()).filter(|id| *id != 0).take(MOST_TRIES);
    let can_move = |id: &u32| holder(*id).is_some_and(|other| other.prefix_len() < prefix.prefix_len());
    ids().find(|id| holder(*id).is_none()).or_else(|| ids().find(can_move))
}
