//! crowfly, an OSPF software router that forwards with AF_XDP.
//!
//! The interface is the `crowfly` command, so [`main`] is all that this crate exports. The
//! `internals` feature opens the modules to the repository's own tests; it is not a stable API.

#[macro_use]
mod c_layout;

mod bfd;
mod cli;
mod config;
mod daemon;
mod dataplane;
mod decode;
mod fib;
mod filter;
mod firewall;
mod forward;
mod host;
mod import;
mod kernel_path;
mod lab;
mod net;
mod ospf;
mod plan;
mod rib;
mod routing;
mod sim;
mod status;
mod topology;

pub use cli::main;

#[cfg(feature = "internals")]
#[doc(hidden)]
pub mod internals {
    macro_rules! open {
        ($($layer:ident),*) => {$(
            pub mod $layer {
                pub use crate::$layer::*;
            }
        )*};
    }
    open!(
        bfd,
        config,
        decode,
        fib,
        filter,
        firewall,
        forward,
        import,
        kernel_path,
        lab,
        net,
        ospf,
        plan,
        rib,
        routing,
        sim,
        status,
        topology
    );

    pub mod dataplane {
        pub use crate::dataplane::xsk::*;
        pub use crate::dataplane::*;
    }

    pub mod host {
        pub use crate::host::{nic::*, sockets::*, store::*, system::*, *};
    }
}
