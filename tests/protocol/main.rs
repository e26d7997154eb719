//! The protocol, in virtual time: a test is a topology, an event and an assertion.

mod adjacency;
mod areas;
mod authentication;
mod bfd;
mod builder;
mod config_files;
mod externals;
mod features;
mod flooding;
mod networks;
mod nssa;
mod oracle;
mod properties;
mod random;
mod real_lsas;
mod reload;
mod restart;
mod sample_as;
mod shortest_paths;
mod simulate;
mod soak;
mod topology_files;
