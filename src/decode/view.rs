//! An OSPF packet as JSON and as text. A password is never part of it.

use super::Carried;
use crate::net::{AreaId, RouterId};
use crate::ospf::auth_trailer::{self, Trailer};
use crate::ospf::wire::{DescriptionFlags, Envelope, LsaHeader, LsaKey, Packet, Version, WireError};
use crate::ospf::{auth, auth_extended};
use crate::status::{BodyView, LsaView};
use serde::Serialize;
use std::fmt;
use std::net::{IpAddr, Ipv4Addr};
use std::time::Duration;

#[derive(Debug, Serialize)]
pub struct PacketView {
    pub frame: u64,
    pub r#type: u8,
    pub router_id: RouterId,
    pub area: AreaId,
    /// In OSPFv2, only if it is not zero.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub instance_id: Option<u8>,
    /// Seconds since 1970.
    pub time: f64,
    pub source: IpAddr,
    pub destination: IpAddr,
    pub length: usize,
    /// Absent under cryptographic authentication, which has no checksum.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub checksum_valid: Option<bool>,
    pub auth_type: u16,
    #[serde(flatten)]
    pub key: Option<KeyView>,
    #[serde(flatten)]
    pub contents: Contents,
    /// Empty but in an update.
    pub lsas: Vec<CheckedLsa>,
}

#[derive(Debug, Serialize)]
pub struct KeyView {
    pub key_id: u32,
    pub crypto_sequence: u64,
}

#[derive(Debug, Serialize)]
#[serde(untagged)]
pub enum Contents {
    Hello {
        /// OSPFv2 has the mask, and OSPFv3 the Interface ID.
        #[serde(skip_serializing_if = "Option::is_none")]
        mask: Option<Ipv4Addr>,
        #[serde(skip_serializing_if = "Option::is_none")]
        interface_id: Option<u32>,
        hello_interval: u16,
        dead_interval: u32,
        options: u16,
        priority: u8,
        designated_router: Option<Ipv4Addr>,
        backup_designated_router: Option<Ipv4Addr>,
        neighbors: Vec<RouterId>,
    },
    Description {
        mtu: u16,
        options: u16,
        flags: Vec<&'static str>,
        dd_sequence: u32,
        headers: Vec<LsaView>,
    },
    Request {
        requests: Vec<RequestView>,
    },
    Update {},
    Acknowledgment {
        headers: Vec<LsaView>,
    },
}

#[derive(Debug, Serialize)]
pub struct RequestView {
    pub r#type: u16,
    #[serde(skip)]
    name: &'static str,
    pub id: Ipv4Addr,
    pub advertising_router: RouterId,
}

#[derive(Debug, Serialize)]
pub struct CheckedLsa {
    #[serde(flatten)]
    pub lsa: LsaView,
    pub checksum_valid: bool,
}

impl Contents {
    fn new(version: Version, packet: Packet) -> Self {
        const FLAGS: [(DescriptionFlags, &str); 3] =
            [(DescriptionFlags::INIT, "init"), (DescriptionFlags::MORE, "more"), (DescriptionFlags::MASTER, "master")];
        let views = |headers: &[LsaHeader]| headers.iter().map(|header| LsaView::of_header(version, header)).collect();
        let request = |key: &LsaKey| RequestView {
            r#type: key.ls_type.to_wire(version),
            name: key.ls_type.name_in(version),
            id: key.address(),
            advertising_router: key.advertising_router,
        };
        match packet {
            Packet::Hello(hello) => Self::Hello {
                mask: (version == Version::Two).then_some(hello.mask),
                interface_id: (version != Version::Two).then_some(hello.interface_id),
                hello_interval: hello.hello_interval,
                dead_interval: hello.dead_interval,
                options: hello.options.0,
                priority: hello.priority,
                designated_router: hello.designated,
                backup_designated_router: hello.backup,
                neighbors: hello.neighbors,
            },
            Packet::Description(description) => Self::Description {
                mtu: description.mtu,
                options: description.options.0,
                flags: FLAGS.iter().filter(|flag| description.flags.has(flag.0)).map(|flag| flag.1).collect(),
                dd_sequence: description.sequence,
                headers: views(&description.headers),
            },
            Packet::Request(keys) => Self::Request { requests: keys.iter().map(request).collect() },
            Packet::Update(_) => Self::Update {},
            Packet::Acknowledgment(headers) => Self::Acknowledgment { headers: views(&headers) },
        }
    }

    /// The packet type's name, and the lines below the first.
    fn describe(&self) -> (&'static str, Vec<String>) {
        let or_none = |address: &Option<Ipv4Addr>| address.map_or("none".to_owned(), |address| address.to_string());
        match self {
            Self::Hello {
                mask,
                interface_id,
                hello_interval,
                dead_interval,
                options,
                priority,
                designated_router,
                backup_designated_router,
                neighbors,
            } => {
                let link = mask
                    .map_or_else(|| format!("interface {}", interface_id.unwrap_or(0)), |mask| format!("mask {mask}"));
                let fields = format!(
                    "{link}, hello {hello_interval} s, dead {dead_interval} s, options {options:#04x}, \
                     priority {priority}, DR {}, BDR {}",
                    or_none(designated_router),
                    or_none(backup_designated_router)
                );
                ("Hello", [fields].into_iter().chain(neighbors.iter().map(|id| format!("neighbor {id}"))).collect())
            }
            Self::Description { mtu, options, flags, dd_sequence, headers } => {
                let fields =
                    format!("MTU {mtu}, options {options:#04x}, flags [{}], sequence {dd_sequence}", flags.join(" "));
                ("Database Description", [fields].into_iter().chain(headers.iter().map(LsaView::to_string)).collect())
            }
            Self::Request { requests } => {
                let key =
                    |each: &RequestView| format!("{}-LSA {} from {}", each.name, each.id, each.advertising_router);
                ("LS Request", requests.iter().map(key).collect())
            }
            Self::Update {} => ("LS Update", Vec::new()),
            Self::Acknowledgment { headers } => ("LS Acknowledgment", headers.iter().map(LsaView::to_string).collect()),
        }
    }
}

impl PacketView {
    pub(super) fn new(
        frame: u64,
        time: Duration,
        carried: &Carried,
        envelope: &Envelope<'_>,
    ) -> Result<Self, WireError> {
        let packet = envelope.packet()?;
        let lsas = if let Packet::Update(lsas) = &packet { &lsas[..] } else { &[] };
        let lsas = lsas.iter().map(|lsa| CheckedLsa { lsa: lsa.into(), checksum_valid: lsa.checksum_is_valid() });
        let [_, _, key_id, _, sequence @ ..] = envelope.auth_data;
        let is_ospf2 = envelope.version == Version::Two;
        let key = match is_ospf2 {
            true if envelope.auth_type == auth::EXTENDED => auth_extended::fields(envelope),
            true => (envelope.auth_type == auth::CRYPTOGRAPHIC)
                .then(|| (key_id.into(), u32::from_be_bytes(sequence).into())),
            false => Trailer::of(envelope).map(|trailer| (trailer.key_id.into(), trailer.sequence)),
        };
        let checksum_valid = || match is_ospf2 {
            true => Envelope::checksum_of(envelope.bytes) == 0,
            false => auth_trailer::checksum_is_valid(envelope, (carried.source, carried.destination)),
        };
        Ok(Self {
            frame,
            r#type: envelope.packet_type,
            router_id: envelope.router_id,
            area: envelope.area,
            time: time.as_secs_f64(),
            source: carried.source,
            destination: carried.destination,
            length: envelope.bytes.len(),
            checksum_valid: key.is_none().then(checksum_valid),
            auth_type: if key.is_some() && !is_ospf2 { auth::CRYPTOGRAPHIC } else { envelope.auth_type },
            instance_id: (!is_ospf2 || envelope.instance_id != 0).then_some(envelope.instance_id),
            key: key.map(|(key_id, crypto_sequence)| KeyView { key_id, crypto_sequence }),
            lsas: lsas.collect(),
            contents: Contents::new(envelope.version, packet),
        })
    }

    /// What a router would refuse in a packet that could be read all the same.
    pub fn faults(&self) -> Vec<String> {
        let of_lsa = |CheckedLsa { lsa, checksum_valid }: &CheckedLsa| match &lsa.body {
            _ if !checksum_valid => Some(format!("wrong checksum in {lsa}")),
            Some(BodyView::Malformed { malformed }) => Some(format!("malformed: {malformed}, in {lsa}")),
            _ => None,
        };
        let own = (self.checksum_valid == Some(false)).then(|| "wrong packet checksum".to_owned());
        own.into_iter().chain(self.lsas.iter().filter_map(of_lsa)).collect()
    }
}

impl fmt::Display for PacketView {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { frame, source, destination, router_id, area, .. } = self;
        let (name, lines) = self.contents.describe();
        let millis = (self.time % 86_400.0 * 1000.0) as u64;
        let (hours, minutes, seconds) = (millis / 3_600_000, millis / 60_000 % 60, (millis % 60_000) as f64 / 1000.0);
        write!(f, "{frame} {hours:02}:{minutes:02}:{seconds:06.3} {source} > {destination}: ")?;
        write!(f, "{name} from {router_id}, area {area}")?;
        self.instance_id.iter().try_for_each(|id| write!(f, ", instance {id}"))?;
        match &self.key {
            Some(key) => writeln!(f, ", key {}, cryptographic sequence {}", key.key_id, key.crypto_sequence)?,
            None if self.auth_type != 0 => writeln!(f, ", authentication: {}", auth::type_name(self.auth_type))?,
            None => writeln!(f)?,
        }
        lines.iter().try_for_each(|line| writeln!(f, "    {line}"))?;
        for CheckedLsa { lsa, checksum_valid } in &self.lsas {
            writeln!(f, "    {lsa}{}", if *checksum_valid { "" } else { " (wrong)" })?;
            lsa.details().iter().try_for_each(|line| writeln!(f, "        {line}"))?;
        }
        Ok(())
    }
}
