//! Filters in memory: the tables, the workers' pipeline, and the XDP program.

use crate::classbench::{self, compiled};
use crate::pipeline::judge_by;
use crate::traffic::Datagram;
use crate::traffic::filters::{Packet, passes, random_filters};
use crate::trunk::{Cabling, MAC};
use crowfly::internals::dataplane::rehearsal::Rehearsal;
use crowfly::internals::forward::{Outcome, Pipeline, ROOM, Tables};
use crowfly::internals::net::Family;
use crowfly::internals::plan::Features;
use libbpf_rs::libbpf_sys::{XDP_DROP, XDP_PASS, XDP_REDIRECT};

#[test]
#[ignore = "needs CROWFLY_TEST_DATA"]
fn every_line_of_the_classbench_traces_gets_its_rule() {
    for name in
        ["acl1", "fw1", "ipc1"].into_iter().flat_map(|kind| ["100", "1k", "10k"].map(|size| format!("{kind}_{size}")))
    {
        let filter = classbench::filter(&classbench::text(&format!("{name}.rules")).unwrap());
        let (keys, expected) = classbench::trace(&classbench::text(&format!("{name}.trace")).unwrap());
        let [mut fast, mut portable] = [(); 2].map(|()| vec![0; keys.len()]);
        filter.classify(&keys, &mut fast);
        filter.classify_portably(&keys, &mut portable);
        let wrong =
            (0..keys.len()).find(|line| fast[*line] != expected[*line]).map(|line| (line, fast[line], expected[line]));
        assert!(wrong.is_none() && fast == portable, "{name}: {wrong:?}");
    }
}

#[test]
#[ignore = "needs CROWFLY_TEST_DATA"]
fn the_xdp_program_counts_the_rules_that_the_classbench_traces_name() {
    let cabling = Cabling::plain();
    let (mut compiler, mut program) = (cabling.compiler(1), Rehearsal::new(1500, Features::all()).unwrap());
    compiler.set_route(Family::Ipv4.default_prefix(), Some(&cabling.via(0)));
    program.publish(&mut compiler);
    cabling.fill(program.interfaces(cabling.numbers()).unwrap());
    for name in classbench::names() {
        let filter = classbench::filter(&classbench::text(&format!("{name}.rules")).unwrap());
        program.set_filters([(0, [Some(filter.clone()), None])].into());
        let mut expected = vec![0; filter.malformed() + 1];
        for line in classbench::text(&format!("{name}.trace")).unwrap().lines().take(10_000) {
            let ([source, destination], protocol, header, rule) = classbench::packet(line);
            let frame = Datagram::new(source.into(), destination.into(), protocol, header).frame(MAC.0, MAC.0);
            expected[usize::from(rule)] += u64::from(program.run(&frame.0, 1).unwrap().action == XDP_REDIRECT);
        }
        assert!(program.hits(&filter) == expected && expected.iter().sum::<u64>() > 1000, "{name}");
    }
}

#[test]
fn random_rules_and_packets_agree_with_a_first_match_loop_on_both_engines() {
    for (cabling, tag) in [(Cabling::plain(), None), (Cabling::trunk(2), Some(1))] {
        let (mut compiler, mut program) = (cabling.compiler(2), Rehearsal::new(1500, Features::all()).unwrap());
        [Family::Ipv4, Family::Ipv6]
            .iter()
            .for_each(|it| compiler.set_route(it.default_prefix(), Some(&cabling.via(1))));
        let fib = &program.publish(&mut compiler);
        cabling.fill(program.interfaces(cabling.numbers()).unwrap());
        for (seed, count) in [1, 5, 30, 200, 700, 5000].into_iter().enumerate() {
            let mut random = fastrand::Rng::with_seed(seed as u64);
            let (rules, section) = random_filters(&mut random, count);
            let [first, second] = ["first", "second"].map(|name| compiled(&section).0[name].clone());
            let bindings =
                [(cabling.0[0].0, [Some(first.clone()), None]), (cabling.0[1].0, [None, Some(second.clone())])];
            let filtering = program.set_filters(bindings.into()).unwrap();
            let interfaces = program.interfaces(0).unwrap();
            let tables = Tables {
                fib,
                interfaces,
                stations: None,
                slot: 0,
                is_virtual: false,
                filtering: Some((&filtering, 0)),
            };
            let (mut hits, mut batch, mut by_driver) = (Default::default(), Vec::new(), 0);
            for packet in (0..2000).map(|_| Packet::random(&mut random)) {
                let frame = tag.into_iter().fold(packet.frame(7, MAC.0, MAC.0), |frame, id| frame.tagged(0x8100, id));
                let (outcome, action) = (judge_by(&tables, &frame).0.outcome, program.run(&frame.0, 1).unwrap().action);
                if packet.has_options || packet.is_cut_icmpv6() {
                    assert!(
                        [Outcome::Options, Outcome::ExtensionHeaders, Outcome::Local].contains(&outcome)
                            && action == XDP_PASS,
                        "{packet:?}"
                    );
                    continue;
                }
                // It has been judged in a batch of one and as a chain, and will be in a larger batch.
                let is_permitted =
                    (0..3 + usize::from(action != XDP_PASS)).fold(false, |_, _| passes(&rules, &packet, &mut hits));
                let expected =
                    if is_permitted { (Outcome::Forwarded, XDP_REDIRECT) } else { (Outcome::Denied, XDP_DROP) };
                assert!(
                    outcome == expected.0 && [expected.1, XDP_PASS].contains(&action),
                    "seed {seed}: {packet:?}: {outcome:?}, {action}"
                );
                by_driver += usize::from(action != XDP_PASS);
                batch.push(([&[0; ROOM], &frame.0[..]].concat(), outcome));
            }
            for batch in batch.chunks_mut(64) {
                let (mut buffers, expected): (Vec<&mut [u8]>, Vec<_>) =
                    batch.iter_mut().map(|it| (&mut it.0[..], it.1)).unzip();
                assert_eq!(
                    Vec::from_iter(Pipeline::default().run(&tables, &mut buffers).1.iter().map(|it| it.outcome)),
                    expected
                );
            }
            assert!(by_driver > 1400, "seed {seed}: the program decided only {by_driver}");
            assert_eq!([program.hits(&first), program.hits(&second)], hits, "seed {seed}");
        }
    }
}
