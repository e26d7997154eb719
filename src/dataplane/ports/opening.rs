//! Opening the sockets of ports that have none, in new lanes.

use super::port::{Port, Sockets};
use crate::config::DataplaneConfig;
use crate::dataplane::worker::Crew;
use crate::dataplane::worker::lane::{Lane, RxQueue};
use crate::dataplane::worker::tx_queue::TxQueue;
use crate::dataplane::xsk::socket::{self, Options, Receiver, Transmitter};
use crate::dataplane::xsk::umem::Umem;
use crate::forward::BATCH;
use crate::host::nic::device;
use crate::host::system::cpus;
use crate::plan::Forwarder;
use crate::plan::placement::{self, LanePlan, PortQueues};
use anyhow::{Context as _, Result, anyhow};
use std::sync::Arc;

/// How many frames each of a port's sockets brings to its lane.
#[derive(Clone, Copy)]
struct Share {
    ring_size: u32,
    receiving: usize,
}

impl Share {
    fn of(port: &Port, config: &DataplaneConfig) -> Self {
        let by_workers = port.mode.forwarder == Forwarder::Workers;
        let ring_size = config.ring_size.of_port(by_workers);
        // In zero-copy mode the NIC's own ring is filled from the same frames, and would leave none for a backlog.
        let in_nic = if port.mode.buffers.zero_copy { device::receive_ring(&port.spec.name) } else { 0 };
        Self { ring_size, receiving: (ring_size + in_nic) as usize }
    }

    fn frames(self) -> usize {
        self.receiving + self.ring_size as usize / 2
    }
}

/// One queue's part of a lane.
struct Slice {
    lane: usize,
    queue: u32,
    frames: Vec<u64>,
}

/// Each with the number of its worker.
type Lanes = Vec<(usize, Lane)>;

/// Returns the lanes, and how it went for each port. `loads` are the numbers of
/// queues that the workers have already.
pub fn open(crew: &Crew, ports: &mut [&mut Port], loads: Vec<usize>) -> Result<(Lanes, Vec<Result<()>>)> {
    let worker_cpus = crew.cpus();
    let shares = Vec::from_iter(ports.iter().map(|port| Share::of(port, &crew.config)));
    let demands = ports.iter().map(|port| PortQueues {
        queues: port.spec.nic.queues.receiving,
        mtu: port.spec.nic.mtu,
        buffers: port.mode.buffers,
        near_cpus: &port.spec.near_cpus,
    });
    let (mut lanes, mut slices) = (Vec::new(), Vec::from_iter(ports.iter().map(|_| Vec::new())));
    for LanePlan { worker, frame_size, queues } in placement::place(&Vec::from_iter(demands), &worker_cpus, loads) {
        let frames = queues.iter().map(|(port, _)| shares[*port].frames()).sum();
        let umem = Umem::new(frames, frame_size).context("there is no memory for its packets")?;
        cpus::node_of(worker_cpus[worker]).inspect(|node| umem.prefer_node(*node));
        let mut frames = umem.frames();
        for (port, queue) in queues {
            slices[port].push(Slice {
                lane: lanes.len(),
                queue,
                frames: frames.by_ref().take(shares[port].frames()).collect(),
            });
        }
        lanes.push((worker, Lane::new(Arc::new(umem))));
    }
    let each = ports.iter_mut().zip(shares).zip(slices);
    let outcomes =
        each.map(|((port, share), slices)| open_port(&crew.config, port, share, &slices, &mut lanes)).collect();
    lanes.retain(|(_, lane)| !lane.rx_queues.is_empty());
    Ok((lanes, outcomes))
}

fn open_port(
    config: &DataplaneConfig,
    port: &mut Port,
    share: Share,
    slices: &[Slice],
    lanes: &mut [(usize, Lane)],
) -> Result<()> {
    let (options, pairs) = loop {
        let buffers = port.mode.buffers;
        let options =
            Options { zero_copy: buffers.zero_copy, multi_buffer: buffers.multi_buffer, ring_size: share.ring_size };
        let bind = |slice: &Slice| {
            bind(config, port, slice.queue, &lanes[slice.lane].1.umem, options, &slice.frames[..share.receiving])
        };
        match slices.iter().map(bind).collect::<Result<Vec<_>>>() {
            Ok(pairs) => break (options, pairs),
            Err(error) if buffers.zero_copy => port.note_no_zero_copy(config, &error)?,
            Err(error) => return Err(error),
        }
    };
    let frame_size = slices.first().map_or(0, |slice| lanes[slice.lane].1.umem.frame_size);
    let mut sockets = Sockets { ring_size: share.ring_size, frame_size, queues: Vec::new() };
    for (slice, (receiver, transmitter)) in slices.iter().zip(pairs) {
        let (worker, lane) = &mut lanes[slice.lane];
        sockets.queues.push((slice.queue, *worker, receiver.socket.clone()));
        lane.rx_queues.push(RxQueue::new(port.slot, receiver, port.socket_table.drain_of(slice.queue)));
        // The kernel takes nothing from the transmit ring of a queue that exists only for receiving.
        if options.zero_copy || slice.queue < port.spec.nic.queues.transmitting {
            lane.tx_queues.push(TxQueue::new(port.slot, transmitter, options, config.busy_poll));
            lane.frames.recycle(slice.frames[share.receiving..].iter().copied());
        }
    }
    port.set_sockets(Some(sockets));
    Ok(())
}

fn bind(
    config: &DataplaneConfig,
    port: &Port,
    queue: u32,
    umem: &Umem,
    options: Options,
    frames: &[u64],
) -> Result<(Receiver, Transmitter)> {
    let pair = socket::open(port.spec.index, queue, umem, options, frames).map_err(|error| {
        let remedy = match error.raw_os_error() {
            Some(libc::ENOBUFS) => ": grant CAP_IPC_LOCK, or raise the limit of locked memory",
            Some(libc::EBUSY) => ": another program has a socket there",
            _ => "",
        };
        anyhow!("cannot open an AF_XDP socket on queue {queue} ({error}){remedy}")
    })?;
    if config.busy_poll {
        pair.0.prefer_busy_polling(BATCH as i32).context("cannot turn on busy polling")?;
    }
    Ok(pair)
}
