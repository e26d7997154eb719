//! A real router between hosts in namespaces: it must do what Linux does, also under overload and
//! faults. Nearly every test runs on both engines.

/// Makes two tests of each named function, which takes the engine.
macro_rules! on_both_engines {
    ($($(#[$attribute:meta])* $name:ident),* $(,)?) => {
        on_both_engines!(@af_xdp AfXdp $($(#[$attribute])* $name)*);
        on_both_engines!(@xdp Xdp $($(#[$attribute])* $name)*);
    };
    (@$module:ident $engine:ident $($(#[$attribute:meta])* $name:ident)*) => {
        mod $module {$(
            #[test]
            $(#[$attribute])*
            fn $name() -> anyhow::Result<()> {
                super::$name(crate::router::Engine::$engine)
            }
        )*}
    };
}

mod bridges;
mod cables;
mod changes;
mod choices;
mod companions;
mod congestion;
mod differential;
mod filters;
mod firewall;
mod flows;
mod guest;
mod ipv6;
mod kinds;
mod lifecycle;
mod links;
mod network;
mod oracle;
mod ordinary;
mod overload;
mod ports;
mod programs;
mod router;
mod routes;
mod rules;
mod seeing;
mod sequences;
mod setups;
mod soak;
mod sources;
mod start;
#[path = "../support/mod.rs"]
pub mod support;
mod tables;
mod threads;
#[path = "../traffic/mod.rs"]
pub mod traffic;
mod tunnels;
mod watching;
mod ways_in;
