//! What ethtool knows of a device: its driver, queues, speed and VLAN stripping.

#![allow(unsafe_code)]

use nix::errno::Errno;
use std::io;
use std::os::fd::AsRawFd;

const GET_SETTINGS: u32 = 0x01;
const GET_DRIVER: u32 = 0x03;
const GET_FLAGS: u32 = 0x25;
const SET_FLAGS: u32 = 0x26;
const GET_CHANNELS: u32 = 0x3c;
const STRIPS_VLAN: u32 = 1 << 8;

pub fn request(name: &str) -> libc::ifreq {
    // SAFETY: all zeroes are a valid `ifreq`.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    request.ifr_name.iter_mut().zip(name.bytes().take(libc::IFNAMSIZ - 1)).for_each(|(to, byte)| *to = byte as _);
    request
}

/// The structure of every command used here fits these words, and starts with the command.
fn ethtool(name: &str, command: u32, argument: u32) -> io::Result<[u32; 64]> {
    let socket = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::DGRAM, None)?;
    let (mut request, mut words) = (request(name), [0; 64]);
    (words[0], words[1]) = (command, argument);
    request.ifr_ifru.ifru_data = words.as_mut_ptr().cast();
    // SAFETY: the kernel reads `request`, and reads and writes the command's structure within `words`.
    Errno::result(unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL, &mut request) })?;
    Ok(words)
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

/// The queues in use that can both receive and transmit, and the most that the device has.
pub fn queues(name: &str) -> (u32, u32) {
    let Ok([_, most_rx, _, _, most_combined, rx, _, _, combined, ..]) = ethtool(name, GET_CHANNELS, 0) else {
        return (1, 1);
    };
    ((rx + combined).max(1), most_rx.max(most_combined).max(1))
}

pub fn strips_vlan_tags(name: &str) -> bool {
    ethtool(name, GET_FLAGS, 0).is_ok_and(|words| words[1] & STRIPS_VLAN != 0)
}

pub fn set_vlan_stripping(name: &str, strips: bool) -> io::Result<()> {
    let flags = ethtool(name, GET_FLAGS, 0)?[1] & !STRIPS_VLAN;
    ethtool(name, SET_FLAGS, flags | if strips { STRIPS_VLAN } else { 0 }).map(drop)
}
