use crate::rig::{self, address_in, gateway_of, settle, via};
use crowfly::internals::fib::{Action, Fib, TAILS};
use ipnet::Ipv4Net;
use std::collections::HashMap;
use std::net::Ipv4Addr;
use std::sync::atomic::{AtomicBool, Ordering};

type Naive = HashMap<Ipv4Net, u8>;

fn prefix(address: u32, length: u8) -> Ipv4Net {
    Ipv4Net::new(address.into(), length).unwrap().trunc()
}

fn found(fib: &Fib, address: u32) -> Option<u8> {
    gateway_of(&fib.groups.entries[usize::from(fib.trie.leaf(address))])
}

fn expected(naive: &Naive, address: u32) -> Option<u8> {
    let ip = Ipv4Addr::from(address);
    let is_routable = !(ip.is_loopback() || ip.is_multicast() || ip.is_broadcast() || ip.is_unspecified());
    (0..=32).rev().find_map(|length| naive.get(&prefix(address, length)).copied()).filter(|_| is_routable)
}

fn assert_agrees(fib: &Fib, naive: &Naive, addresses: &[u32]) {
    for &address in addresses {
        assert_eq!(found(fib, address), expected(naive, address), "{}", Ipv4Addr::from(address));
    }
}

fn edges(prefix: &Ipv4Net) -> [u32; 4] {
    let (first, last) = (prefix.network().to_bits(), prefix.broadcast().to_bits());
    [first.wrapping_sub(1), first, last, last.wrapping_add(1)]
}

#[test]
fn lookups_agree_with_a_naive_table_under_random_changes_and_held_versions_stay_whole() {
    for seed in 0..6 {
        let (mut random, mut compiler, mut naive) = (fastrand::Rng::with_seed(seed), rig::compiler(seed), Naive::new());
        let centres = [0, u32::MAX, 0x7eff_ffff, 0xe000_0000, random.u32(..), random.u32(..)];
        let (mut seen, mut held) = (Vec::new(), Vec::new());
        for round in 0..60 {
            for _ in 0..random.usize(1..20) {
                let near = centres[random.usize(..centres.len())] ^ random.u32(..) >> random.u32(12..32);
                let new = prefix(near, if random.u8(..40) == 0 { random.u8(0..12) } else { random.u8(12..=32) });
                seen.push(new);
                let chosen = if random.bool() { new } else { seen[random.usize(..seen.len())] };
                let number = (random.u8(..3) > 0).then(|| random.u8(..6));
                compiler.set_route(chosen, number.map(via).as_ref());
                naive.remove(&chosen);
                naive.extend(number.map(|number| (chosen, number)));
                if random.u8(..8) == 0 {
                    compiler.commit();
                }
            }
            let addresses: Vec<u32> = seen.iter().flat_map(edges).collect();
            let fib = settle(&mut compiler);
            assert_agrees(&fib, &naive, &addresses);
            held.extend((round % 20 == 10).then(|| (fib, naive.clone(), addresses)));
            if round % 20 == 19 {
                held.drain(..).for_each(|(fib, naive, addresses)| assert_agrees(&fib, &naive, &addresses));
            }
        }
    }
}

#[test]
#[ignore = "needs CROWFLY_TEST_DATA"]
fn lookups_agree_with_a_naive_table_on_the_internet_table() {
    let table = rig::internet_table().expect("CROWFLY_TEST_DATA holds the table");
    assert_eq!(table.len(), 901_899);
    let (fib, mut random) = (settle(&mut rig::filled(rig::compiler(1), &table, via)), fastrand::Rng::with_seed(1));
    let mut addresses: Vec<u32> = table.iter().map(|(prefix, _)| address_in(*prefix, &mut random)).collect();
    addresses.extend(table.iter().step_by(16).flat_map(|(prefix, _)| edges(prefix)));
    addresses.extend((0..100_000).map(|_| random.u32(..)));
    assert_agrees(&fib, &table.into_iter().collect(), &addresses);
}

#[test]
fn endless_churn_reuses_its_memory() {
    let (mut compiler, mut random) = (rig::compiler(1), fastrand::Rng::with_seed(1));
    let mut churn = || {
        for _ in 0..3000 {
            let changed = prefix(0x0a00_0000 | random.u32(..) & 0x0003_0301, [16, 24, 32][random.usize(..3)]);
            compiler.set_route(changed, random.bool().then(|| via(random.u8(..8))).as_ref());
            compiler.commit();
        }
        (compiler.bytes(crowfly::internals::net::Family::Ipv4), compiler.published().load().groups.entries.len())
    };
    let ((bytes, groups), later) = (churn(), churn());
    assert!(later.0 <= bytes + 4096 && later.1 <= groups + 1, "{bytes} and {groups} grew to {later:?}");
}

#[test]
fn what_does_not_fit_goes_to_the_kernel_and_comes_back_when_there_is_room() {
    let mut compiler = rig::compiler(1);
    let hosts: Vec<u32> = (0..TAILS as u32 + 100).map(|index| 0x0a00_0001 + (index << 8)).collect();
    compiler.set_route(prefix(0x0a00_0000, 8), Some(&via(1)));
    hosts.iter().for_each(|host| compiler.set_route(prefix(*host, 32), Some(&via(2))));
    let fib = settle(&mut compiler);
    let action = |host: &&u32| fib.groups.entries[usize::from(fib.trie.leaf(**host))].action();
    let (left, kept): (Vec<&u32>, _) = hosts.iter().partition(|host| action(host) == Action::KernelRoute);
    assert!(compiler.take_overflow() && (100..110).contains(&left.len()));
    assert!(kept.iter().all(|host| found(&fib, **host) == Some(2)));
    drop(fib);

    for host in &hosts[..2000] {
        compiler.set_route(prefix(*host, 32), None);
        compiler.commit();
    }
    let fib = settle(&mut compiler);
    assert!(hosts[2000..].iter().all(|host| (found(&fib, *host), found(&fib, host + 1)) == (Some(2), Some(1))));
}

#[test]
fn a_reader_on_another_thread_never_sees_a_stable_prefix_move() {
    let mut compiler = rig::compiler(1);
    compiler.set_route(prefix(0x0a00_0000, 24), Some(&via(1)));
    compiler.set_route(prefix(0x0a00_0181, 32), Some(&via(2)));
    settle(&mut compiler);
    let (published, done) = (compiler.published(), AtomicBool::new(false));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            while !done.load(Ordering::Relaxed) {
                let fib = published.load();
                assert_eq!((found(&fib, 0x0a00_0007), found(&fib, 0x0a00_0181)), (Some(1), Some(2)));
            }
        });
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..20_000 {
            let changed = prefix(0x0a00_0100 + random.u32(..1024), random.u8(22..32));
            compiler.set_route(changed, random.bool().then(|| via(random.u8(3..60))).as_ref());
            compiler.commit();
        }
        done.store(true, Ordering::Relaxed);
    });
}
