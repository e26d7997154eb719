use super::*;

/// With the features that the driver reports on a recent kernel.
fn nic(driver: &str, mtu: u16) -> Nic {
    let (native, multi_buffer, zero_copy_buffers) = match driver {
        "ice" | "i40e" => (true, true, 8),
        "mlx5_core" | "virtio_net" => (true, true, 1),
        "veth" | "bnxt_en" => (true, true, 0),
        "ena" => (true, false, 0),
        "e1000" | "802.1Q VLAN Support" => (false, false, 0),
        _ => (true, false, 1),
    };
    Nic {
        driver: driver.to_owned(),
        kernel: [6, 18],
        features: Some(Features { native, multi_buffer, zero_copy_buffers, redirects: Redirects::Any }),
        mtu,
        queues: Queues { receiving: 4, transmitting: 4, most: 8 },
        is_virtual: ["veth", "virtio_net", "802.1Q VLAN Support"].contains(&driver),
        strips_tags: false,
    }
}

fn on(engine: Engine, nic: &Nic, refused: &Refusals) -> Mode {
    nic.mode(&DataplaneConfig { engine, ..Default::default() }, refused).unwrap()
}

fn by_default(nic: &Nic) -> String {
    let mode = on(Engine::Auto, nic, &Refusals::default());
    let reason = mode.reason.clone().unwrap_or_default();
    format!(
        "{} | {} | {} | {reason}",
        mode.describe(4).trim_end_matches(", 4 queues"),
        mode.buffers.size,
        mode.forwarder.engine()
    )
}

#[test]
fn each_driver_gets_the_best_mode_that_carries_its_mtu() {
    for (driver, mtu, expected) in [
        ("igb", 1500, "native, zero-copy | 4096 | af_xdp | "),
        ("igb", 3030, "native, zero-copy | 4096 | af_xdp | "),
        ("igb", 3031, "native, copy | 4096 | xdp | igb has zero-copy only up to an MTU of 3030"),
        ("igb", 9000, "generic, copy, multi-buffer | 4096 | xdp | igb has native XDP only up to an MTU of 3046"),
        ("igc", 1500, "native, zero-copy | 4096 | af_xdp | "),
        ("igc", 1501, "generic, copy | 2048 | xdp | igc has native XDP only up to an MTU of 1500"),
        ("ixgbe", 1500, "native, zero-copy | 4096 | af_xdp | "),
        ("a_new_driver", 1500, "native, zero-copy | 4096 | af_xdp | "),
        ("ice", 1500, "native, zero-copy | 2048 | af_xdp | "),
        ("ice", 9000, "native, zero-copy, multi-buffer | 4096 | af_xdp | "),
        ("i40e", 9000, "native, zero-copy, multi-buffer | 4096 | af_xdp | "),
        (
            "mlx5_core",
            9000,
            "native, copy, multi-buffer | 4096 | xdp | mlx5_core has zero-copy only up to an MTU of 3498",
        ),
        ("bnxt_en", 1500, "native, copy | 2048 | xdp | bnxt_en has no zero-copy"),
        ("ena", 9001, "generic, copy, multi-buffer | 4096 | xdp | ena has native XDP only up to an MTU of 3498"),
        ("veth", 1500, "native, copy | 2048 | xdp | veth has no zero-copy"),
        ("e1000", 9000, "generic, copy, multi-buffer | 4096 | xdp | e1000 has no native XDP"),
        ("802.1Q VLAN Support", 1500, "generic, copy | 2048 | af_xdp | 802.1Q VLAN Support has no native XDP"),
    ] {
        assert_eq!(by_default(&nic(driver, mtu)), expected, "{driver} at {mtu}");
    }
}

/// The sizes here are the drivers' own: whole KiB on the older Intel NICs, and five buffers on the newer.
#[test]
fn no_zero_copy_port_has_a_frame_that_its_buffers_cannot_hold() {
    for (driver, step, most_buffers) in
        [("igb", 1024, 1), ("igc", 1024, 1), ("ixgbe", 1024, 1), ("ice", 128, 5), ("i40e", 128, 5)]
    {
        for mtu in 68..=20_000 {
            let buffers = on(Engine::AfXdp, &nic(driver, mtu), &Refusals::default()).buffers;
            let held = match buffers.multi_buffer {
                true => (buffers.size - 256 - 320) / step * step * most_buffers,
                false => (buffers.size - 256) / step * step,
            };
            assert!(
                !buffers.zero_copy
                    || (usize::from(mtu) + 26 <= held && buffers.longest_frame() >= usize::from(mtu) + 22),
                "{driver} at {mtu}"
            );
        }
    }
}

#[test]
fn a_kernel_that_cannot_be_asked_gets_no_zero_copy_in_several_buffers() {
    let old = |mtu| Nic { kernel: [6, 1], features: None, ..nic("ice", mtu) };
    assert_eq!(by_default(&old(1500)), "native, zero-copy | 2048 | af_xdp | ");
    assert_eq!(by_default(&old(9000)), "native, copy | 4096 | xdp | ice has zero-copy only up to an MTU of 3498");
    assert_eq!(old(9000).copying().longest_frame(), 3840);
}

#[test]
fn the_xdp_engine_never_has_a_zero_copy_queue() {
    let mode = on(Engine::Xdp, &nic("ice", 1500), &Refusals::default());
    assert_eq!((mode.buffers.zero_copy, mode.forwarder, mode.reason), (false, Forwarder::Driver, None));
}

#[test]
fn a_refusal_moves_a_port_to_the_next_mode_and_is_its_reason() {
    let (nic, said) = (nic("ice", 1500), Some("the kernel said no".to_owned()));
    let without_zero_copy = Refusals { zero_copy: said.clone(), ..Default::default() };
    for (engine, forwarder) in [(Engine::Auto, Forwarder::Driver), (Engine::AfXdp, Forwarder::Workers)] {
        let mode = on(engine, &nic, &without_zero_copy);
        assert_eq!(
            (mode.native, mode.buffers.zero_copy, mode.forwarder, &mode.reason),
            (true, false, forwarder, &said)
        );
    }
    let without_native = Refusals { native: said.clone(), ..Default::default() };
    let mode = on(Engine::Auto, &nic, &without_native);
    assert_eq!((mode.native, mode.reason), (false, said));
    let only_native = DataplaneConfig { xdp_mode: XdpMode::Native, ..Default::default() };
    assert!(nic.mode(&only_native, &without_native).unwrap_err().starts_with("the kernel said no"));
}

#[test]
fn ena_is_native_only_with_half_its_queues_spare() {
    let all_in_use = Nic { queues: Queues { receiving: 8, transmitting: 8, most: 8 }, ..nic("ena", 1500) };
    assert!(by_default(&all_in_use).ends_with("ena has native XDP only with at most 4 of its queues in use"));
    assert!(by_default(&nic("ena", 1500)).starts_with("native"));
}

#[test]
fn the_kernel_forwards_where_the_program_cannot_see_the_headers() {
    let forwarder =
        |kernel, mtu| on(Engine::Auto, &Nic { kernel, ..nic("mlx5_core", mtu) }, &Refusals::default()).forwarder;
    assert_eq!(forwarder([6, 12], 9000), Forwarder::Kernel);
    assert_eq!(forwarder([6, 12], 3498), Forwarder::Workers);
    assert_eq!(forwarder([6, 18], 9000), Forwarder::Driver);
}

#[test]
fn the_kernel_forwards_where_the_program_cannot_see_a_stripped_tag() {
    let stripping = Nic { strips_tags: true, ..nic("bnxt_en", 1500) };
    assert!(on(Engine::Auto, &stripping, &Refusals::default()).reads_tags);
    let refused = Refusals { reading_tags: true, ..Default::default() };
    assert_eq!(on(Engine::Auto, &stripping, &refused).forwarder, Forwarder::Kernel);
}

#[test]
fn only_drivers_that_wrap_the_cpus_number_get_redirects_from_every_cpu() {
    let limits = ["mlx5_core", "i40e", "a_new_driver", "ice", "igb", "veth"].map(|it| nic(it, 1500).redirect_cpus());
    assert_eq!(limits, [Some(4), Some(4), Some(4), None, None, None]);
}

#[test]
fn bnxt_gets_no_redirected_frame_that_lies_in_several_buffers() {
    assert_eq!(["bnxt_en", "ice"].map(|it| nic(it, 9000).redirects()), [Redirects::Linear, Redirects::Any]);
}
