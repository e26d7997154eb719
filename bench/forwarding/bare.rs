//! The limit of AF_XDP in copy mode: a loop that moves descriptors from one port to the other. It
//! reads no packet, counts nothing and never sleeps.

use super::network::{EGRESS, INGRESS, Network};
use super::traffic::{XdpProgram, pin_to};
use anyhow::{Result, anyhow};
use crowfly::internals::dataplane::ring::Descriptor;
use crowfly::internals::dataplane::socket::{self, Options, Receiver, Transmitter};
use crowfly::internals::dataplane::umem::Umem;
use crowfly::internals::net::IfIndex;
use crowfly::internals::plan::modes::SMALL_FRAME;
use nix::net::if_::if_nametoindex;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::thread::JoinHandle;

/// crowfly's default.
const RING: usize = 2048;
const BATCH: usize = 64;

pub struct BareLoop {
    /// The loop runs while this handle exists.
    wanted: Arc<()>,
    thread: JoinHandle<Result<()>>,
    program: XdpProgram,
}

fn turn(ingress: &mut Receiver, egress: &mut Transmitter, descriptors: &mut [Descriptor], frames: &mut [u64]) {
    let received = ingress.ring.peek(descriptors);
    ingress.ring.release(egress.ring.push(&descriptors[..received]));
    let mut before = None;
    while let consumed = egress.ring.consumed()
        && consumed != egress.ring.position()
        && before.replace(consumed) != Some(consumed)
    {
        let _ = egress.kick();
    }
    let completed = egress.completions.peek(frames);
    egress.completions.release(completed);
    ingress.fill.push(&frames[..completed]);
}

impl BareLoop {
    pub fn start(network: &Network) -> Result<Self> {
        let core = network.core;
        network.router.enter(|| {
            let umem = Umem::new(2 * RING, SMALL_FRAME)?;
            let frames: Vec<_> = umem.frames().collect();
            let options = Options { zero_copy: false, multi_buffer: false, ring_size: RING as u32 };
            let open = |port: &str, frames: &[u64]| {
                anyhow::Ok(socket::open(IfIndex(if_nametoindex(port)?), 0, &umem, options, frames)?)
            };
            let (mut ingress, _) = open(INGRESS, &frames[..RING])?;
            let (_, mut egress) = open(EGRESS, &frames[RING..])?;
            let mut program = XdpProgram::load(include_str!("bare.c"))?;
            program.write("sockets", 0, &ingress.socket.as_raw_fd().to_ne_bytes())?;
            program.attach(INGRESS)?;

            let wanted = Arc::new(());
            let watched = Arc::downgrade(&wanted);
            let thread = std::thread::spawn(move || {
                pin_to(core)?;
                let (mut descriptors, mut frames) = ([Descriptor::default(); BATCH], [0; 2 * BATCH]);
                while watched.strong_count() > 0 {
                    turn(&mut ingress, &mut egress, &mut descriptors, &mut frames);
                }
                drop((ingress, egress, umem));
                Ok(())
            });
            Ok(Self { wanted, thread, program })
        })
    }

    pub fn stop(self) -> Result<()> {
        drop((self.program, self.wanted));
        self.thread.join().map_err(|_| anyhow!("the bare loop panicked"))?
    }
}
