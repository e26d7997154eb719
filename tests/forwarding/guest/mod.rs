//! Tests that need the guest of `tests/vm/recent`, for its NIC drivers or for what its kernel has.

/// Makes a test of each call, which is skipped outside the guest.
macro_rules! in_the_guest {
    ($($name:ident: $call:expr;)*) => {$(
        #[test]
        #[ignore = "needs the guest: `make test-vm`"]
        fn $name() -> anyhow::Result<()> {
            $call
        }
    )*};
}

mod bonds;
mod drivers;
mod features;
mod firewall;
mod kit;
mod sizes;
mod trunk;
mod tunnels;
mod vlan_bridges;
mod vrfs;
mod vrrp;
