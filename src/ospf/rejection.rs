//! Why a packet or an LSA was refused, in words that give both sides' values.

use super::wire::{LsaKey, WireError};
use crate::net::{AreaId, RouterId};
use ipnet::IpNet;
use std::net::{IpAddr, Ipv4Addr};

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Rejection {
    #[error("malformed packet: {0}")]
    Malformed(#[from] WireError),
    #[error("wrong packet checksum")]
    Checksum,
    #[error("OSPF is not running on this interface")]
    NotRunning,
    #[error("addressed to {0}, which is not this interface")]
    Destination(IpAddr),
    #[error("its address {theirs} is outside our subnet {ours}")]
    Subnet { theirs: IpAddr, ours: IpNet },
    #[error("its area is {theirs}, ours {ours}")]
    Area { theirs: AreaId, ours: AreaId },
    #[error("its instance ID is {theirs}, ours {ours}")]
    InstanceId { theirs: u8, ours: u8 },
    #[error("it does not support address families (RFC 5838), so it would not forward IPv4")]
    NoAddressFamilies,
    #[error("duplicate router ID: its ID is {0}, and so is ours")]
    DuplicateRouterId(RouterId),
    #[error("its authentication is {theirs}, ours {ours}")]
    AuthType { theirs: &'static str, ours: &'static str },
    #[error("authentication failed: its password differs from ours")]
    Password,
    #[error("authentication failed: its key ID is {theirs}, ours {ours:?}")]
    KeyId { theirs: u32, ours: Vec<u32> },
    #[error("authentication failed: key {id} is outside its accept lifetime")]
    KeyLifetime { id: u32 },
    #[error("authentication failed: the algorithms of key {id} differ: its digest has {theirs} bytes, ours {ours}")]
    DigestLength { id: u32, theirs: usize, ours: usize },
    #[error("authentication failed: its secret for key {id} differs from ours")]
    Digest { id: u32 },
    #[error("a replay: its cryptographic sequence number is {theirs}, after {last}")]
    Replay { theirs: u64, last: u64 },
    #[error("its network mask is {theirs}, ours {ours}{}", if theirs.is_unspecified() { ": its network type is probably point-to-point" } else { "" })]
    Mask { theirs: Ipv4Addr, ours: Ipv4Addr },
    #[error("its hello interval is {theirs} s, ours {ours} s")]
    HelloInterval { theirs: u16, ours: u16 },
    #[error("its dead interval is {theirs} s, ours {ours} s")]
    DeadInterval { theirs: u32, ours: u32 },
    #[error("the options differ: its area type is {theirs}, ours {ours}")]
    AreaType { theirs: &'static str, ours: &'static str },
    #[error("its MTU is {theirs}, ours {ours}")]
    Mtu { theirs: u16, ours: u32 },
    #[error("a second router on a point-to-point network, where {0} is the neighbor")]
    SecondNeighbor(RouterId),
    #[error("the interface has its limit of {0} neighbors")]
    NeighborLimit(usize),
    #[error("not from a neighbor")]
    UnknownNeighbor,
    #[error("not expected in the neighbor's state")]
    NeighborState,
    #[error("{0} has a wrong checksum")]
    LsaChecksum(LsaKey),
    #[error("{0} is malformed: {1}")]
    LsaMalformed(LsaKey, WireError),
    #[error("{0} is of a type that does not belong on this interface")]
    LsaType(LsaKey),
    #[error("an LSA came again within MinLSArrival")]
    LsaTooSoon,
    #[error("the database is full: raise `ospf.max-lsas` from {0}")]
    DatabaseFull(u32),
}

impl Rejection {
    /// The name of its counter.
    pub fn reason(&self) -> &'static str {
        match self {
            Self::Malformed(_) => "malformed",
            Self::Checksum => "bad_checksum",
            Self::NotRunning => "not_running",
            Self::Destination(_) => "wrong_destination",
            Self::Subnet { .. } => "subnet_mismatch",
            Self::Area { .. } => "area_mismatch",
            Self::InstanceId { .. } => "instance_mismatch",
            Self::DuplicateRouterId(_) => "duplicate_router_id",
            Self::AuthType { .. } => "auth_type_mismatch",
            Self::Password
            | Self::KeyId { .. }
            | Self::KeyLifetime { .. }
            | Self::DigestLength { .. }
            | Self::Digest { .. } => "auth_failed",
            Self::Replay { .. } => "auth_replay",
            Self::Mask { .. } => "mask_mismatch",
            Self::HelloInterval { .. } | Self::DeadInterval { .. } => "timer_mismatch",
            Self::AreaType { .. } | Self::NoAddressFamilies => "options_mismatch",
            Self::Mtu { .. } => "mtu_mismatch",
            Self::SecondNeighbor(_) | Self::NeighborLimit(_) => "neighbor_limit",
            Self::UnknownNeighbor => "unknown_neighbor",
            Self::NeighborState => "neighbor_state",
            Self::LsaChecksum(_) => "lsa_bad_checksum",
            Self::LsaMalformed(..) => "lsa_malformed",
            Self::LsaType(_) => "lsa_wrong_type",
            Self::LsaTooSoon => "lsa_too_soon",
            Self::DatabaseFull(_) => "database_full",
        }
    }

    /// False for what happens in the normal course of a healthy network.
    pub fn needs_attention(&self) -> bool {
        !matches!(
            self,
            Self::NotRunning | Self::Destination(_) | Self::UnknownNeighbor | Self::NeighborState | Self::LsaTooSoon
        )
    }
}
