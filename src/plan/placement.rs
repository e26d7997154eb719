//! Which worker serves each queue, and which queues share packet memory. This is a pure decision.
//!
//! The kernel keeps 128 bytes for every frame of a socket's packet memory, for each socket. Memory that all queues
//! shared would so cost the square of their number. A lane has at most one queue of each port, and its own memory.

use super::modes::Buffers;

/// The most queues in a lane.
const LANE_WIDTH: usize = 8;
/// What every driver puts in the first of several large buffers.
const LEAST_FIRST_BUFFER: u16 = 3000;

pub struct PortQueues<'a> {
    pub queues: u32,
    pub mtu: u16,
    pub buffers: Buffers,
    pub near_cpus: &'a [usize],
}

#[derive(Debug, PartialEq, Eq)]
pub struct LanePlan {
    pub worker: usize,
    pub frame_size: usize,
    /// Each is the place of a port among those given, and a queue of it.
    pub queues: Vec<(usize, u32)>,
}

/// Whether another port might receive in two buffers what this one can send only from one.
pub fn needs_joining(buffers: Buffers, mtu: u16) -> bool {
    !buffers.multi_buffer && mtu > LEAST_FIRST_BUFFER
}

/// `loads` are the numbers of queues that the workers on `cpus` have already.
pub fn place(ports: &[PortQueues<'_>], cpus: &[usize], mut loads: Vec<usize>) -> Vec<LanePlan> {
    // Ports in zero-copy mode take one size, so that no packet is copied between them.
    let zero_copy_size = ports.iter().filter(|port| port.buffers.zero_copy).map(|port| port.buffers.size).max();
    let mut lanes: Vec<(_, LanePlan)> = Vec::new();
    for (place, port) in ports.iter().enumerate() {
        let frame_size = zero_copy_size.filter(|_| port.buffers.zero_copy).unwrap_or(port.buffers.size);
        let mut served = vec![0; cpus.len()];
        for queue in 0..port.queues {
            // Every worker gets a queue before any gets two, so that each can send on one of its own.
            let rank = |worker: &usize| (served[*worker], !port.near_cpus.contains(&cpus[*worker]), loads[*worker]);
            let Some(worker) = (0..cpus.len()).min_by_key(rank) else { break };
            let key = (worker, served[worker], frame_size, needs_joining(port.buffers, port.mtu));
            match lanes.iter_mut().find(|(other, lane)| *other == key && lane.queues.len() < LANE_WIDTH) {
                Some((_, lane)) => lane.queues.push((place, queue)),
                None => lanes.push((key, LanePlan { worker, frame_size, queues: vec![(place, queue)] })),
            }
            served[worker] += 1;
            loads[worker] += 1;
        }
    }
    lanes.into_iter().map(|(_, lane)| lane).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn port(queues: u32, size: usize, zero_copy: bool) -> PortQueues<'static> {
        PortQueues { queues, mtu: 1500, buffers: Buffers { zero_copy, multi_buffer: false, size }, near_cpus: &[] }
    }

    fn on(workers: usize, ports: &[PortQueues<'_>]) -> Vec<LanePlan> {
        place(ports, &Vec::from_iter(0..workers), vec![0; workers])
    }

    #[test]
    fn a_lane_has_the_same_queue_of_every_port_whatever_the_number_of_workers() {
        for workers in [1, 4, 64] {
            let lanes = on(workers, &[64; 4].map(|queues| port(queues, 2048, true)));
            assert_eq!(lanes.len(), 64);
            for (queue, lane) in (0..).zip(lanes) {
                assert_eq!(
                    (lane.worker, lane.queues),
                    (queue as usize % workers, [0, 1, 2, 3].map(|it| (it, queue)).to_vec())
                );
            }
        }
    }

    #[test]
    fn many_ports_make_more_lanes_and_not_wider_ones() {
        let lanes = on(1, &[1; 20].map(|queues| port(queues, 2048, false)));
        assert_eq!(Vec::from_iter(lanes.iter().map(|lane| lane.queues.len())), [8, 8, 4]);
    }

    #[test]
    fn zero_copy_ports_share_the_larger_size_of_frame() {
        let lanes = on(1, &[port(1, 2048, true), port(1, 4096, true), port(1, 2048, false)]);
        assert_eq!(
            Vec::from_iter(lanes.iter().map(|lane| (lane.frame_size, lane.queues.len()))),
            [(4096, 2), (2048, 1)]
        );
    }

    #[test]
    fn a_port_with_few_queues_gets_the_workers_on_its_node() {
        let lanes = on(4, &[PortQueues { near_cpus: &[2, 3], ..port(2, 2048, true) }]);
        assert_eq!(Vec::from_iter(lanes.iter().map(|lane| lane.worker)), [2, 3]);
    }
}
