//! What ethtool knows of a device: its driver, queues, rings, speed and offloads.

#![allow(unsafe_code)]

use crate::net::IfIndex;
use nix::errno::Errno;
use std::io;
use std::os::fd::AsRawFd;
use std::sync::OnceLock;

const GET_SETTINGS: u32 = 0x01;
const GET_DRIVER: u32 = 0x03;
const GET_RINGS: u32 = 0x10;
const GET_STRINGS: u32 = 0x1b;
const GET_FLAGS: u32 = 0x25;
const SET_FLAGS: u32 = 0x26;
const COUNT_STRINGS: u32 = 0x37;
const GET_FEATURES: u32 = 0x3a;
const GET_CHANNELS: u32 = 0x3c;

/// A number for this network namespace that no other has had since the boot.
pub fn namespace_cookie() -> u64 {
    let (mut cookie, mut size) = (0u64, 8);
    if let Ok(socket) = std::os::unix::net::UnixDatagram::unbound() {
        let (level, name) = (libc::SOL_SOCKET, libc::SO_NETNS_COOKIE);
        // SAFETY: the kernel writes at most `size` bytes of `cookie`.
        unsafe { libc::getsockopt(socket.as_raw_fd(), level, name, (&raw mut cookie).cast(), &mut size) };
    }
    cookie
}

pub fn request(name: &str) -> libc::ifreq {
    // SAFETY: all zeroes are a valid `ifreq`.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    request
        .ifr_name
        .iter_mut()
        .zip(crate::host::names::kernel_name(name).into_iter().take(libc::IFNAMSIZ - 1))
        .for_each(|(to, byte)| *to = byte as _);
    request
}

pub fn is_enabled(name: &str) -> bool {
    let (socket, mut request) = (std::os::unix::net::UnixDatagram::unbound(), request(name));
    // SAFETY: the kernel reads and writes one `ifreq`, and any bytes there are valid flags.
    socket.is_ok_and(|socket| unsafe {
        libc::ioctl(socket.as_raw_fd(), libc::SIOCGIFFLAGS, &mut request) == 0
            && i32::from(request.ifr_ifru.ifru_flags) & libc::IFF_UP != 0
    })
}

/// `words` start with the command, and have room for its whole structure and for any array that they announce.
pub(super) fn ioctl(name: &str, words: &mut [u32]) -> io::Result<()> {
    let socket = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::DGRAM, None)?;
    let mut request = request(name);
    request.ifr_ifru.ifru_data = words.as_mut_ptr().cast();
    // SAFETY: the kernel reads `request`, and reads and writes the command's structure within `words`.
    Errno::result(unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL, &mut request) })?;
    Ok(())
}

/// For a command whose structure is small, and has one argument.
fn ethtool(name: &str, command: u32, argument: u32) -> io::Result<[u32; 64]> {
    let mut words = [0; 64];
    (words[0], words[1]) = (command, argument);
    ioctl(name, &mut words).map(|()| words)
}

#[derive(Clone, Debug, Default)]
pub struct Driver {
    pub name: String,
    /// Such as a PCI address.
    pub bus: String,
}

pub fn driver(name: &str) -> Driver {
    let words = ethtool(name, GET_DRIVER, 0).unwrap_or([0; 64]);
    let text = |at: usize| {
        let bytes: &[u8] = bytemuck::cast_slice(&words[at..at + 8]);
        bytes.iter().take_while(|byte| **byte != 0).map(|byte| char::from(*byte)).collect()
    };
    Driver { name: text(1), bus: text(25) }
}

/// In Mbit/s.
pub fn speed(name: &str) -> Option<u32> {
    let words = ethtool(name, GET_SETTINGS, 0).ok()?;
    Some(words[7] << 16 | words[3] & 0xffff).filter(|speed| ![0, 0xffff, u32::MAX].contains(speed))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Queues {
    pub receiving: u32,
    /// Of those that the kernel sends on. A driver may keep more for XDP.
    pub transmitting: u32,
    pub most: u32,
}

pub fn queues(name: &str, index: IfIndex) -> Queues {
    let [_, most_rx, _, _, most_combined, rx, tx, _, combined, ..] = ethtool(name, GET_CHANNELS, 0).unwrap_or([0; 64]);
    // /sys shows the network namespace of whoever mounted it, which need not be ours.
    let folder = format!("/sys/class/net/{name}");
    let is_same = std::fs::read_to_string(format!("{folder}/ifindex")).is_ok_and(|it| it.trim() == index.0.to_string());
    let listed = std::fs::read_dir(format!("{folder}/queues")).ok().filter(|_| is_same).map(|entries| {
        entries.flatten().filter(|entry| entry.file_name().as_encoded_bytes().starts_with(b"tx-")).count() as u32
    });
    Queues {
        receiving: (rx + combined).max(1),
        transmitting: (tx + combined).min(listed.unwrap_or(u32::MAX)).max(1),
        most: most_rx.max(most_combined).max(1),
    }
}

/// How many buffers the NIC holds in each receive queue. Zero if the driver does not say.
pub fn receive_ring(name: &str) -> u32 {
    ethtool(name, GET_RINGS, 0).map_or(0, |words| words[5])
}

#[derive(Clone, Copy, Debug)]
#[repr(u32)]
pub enum Offload {
    /// `rxvlan` to ethtool.
    VlanStripping = 1 << 8,
    /// `ntuple` to ethtool.
    FlowRules = 1 << 27,
}

pub fn has(name: &str, offload: Offload) -> bool {
    ethtool(name, GET_FLAGS, 0).is_ok_and(|words| words[1] & offload as u32 != 0)
}

pub fn set(name: &str, offload: Offload, on: bool) -> io::Result<()> {
    let flags = ethtool(name, GET_FLAGS, 0)?[1] & !(offload as u32);
    ethtool(name, SET_FLAGS, flags | if on { offload as u32 } else { 0 }).map(drop)
}

pub fn strips_vlan_tags(name: &str) -> bool {
    has(name, Offload::VlanStripping)
}

pub fn set_vlan_stripping(name: &str, strips: bool) -> io::Result<()> {
    set(name, Offload::VlanStripping, strips)
}

/// The number of a feature. It is the same for every device, but differs from kernel to kernel.
fn feature_number(name: &str, feature: &[u8]) -> Option<usize> {
    const FEATURE_NAMES: u32 = 4;
    const NAME_WORDS: usize = 8;
    let mut count = [COUNT_STRINGS, 0, 1 << FEATURE_NAMES, 0, 0];
    ioctl(name, &mut count).ok()?;
    let mut words = [&[GET_STRINGS, FEATURE_NAMES, count[4]][..], &vec![0; count[4] as usize * NAME_WORDS]].concat();
    ioctl(name, &mut words).ok()?;
    words[3..].chunks(NAME_WORDS).position(|text| bytemuck::cast_slice(text).starts_with(feature))
}

/// Whether it takes 802.1ad tags out of frames.
pub fn strips_service_tags(name: &str) -> bool {
    static NUMBER: OnceLock<Option<usize>> = OnceLock::new();
    let Some(number) = *NUMBER.get_or_init(|| feature_number("lo", b"rx-vlan-stag-hw-parse\0")) else { return false };
    // Each block of 32 features has four words, of which the third says which are active.
    let active = ethtool(name, GET_FEATURES, 8).ok().and_then(|words| words.get(2 + number / 32 * 4 + 2).copied());
    active.is_some_and(|active| active >> (number % 32) & 1 == 1)
}
