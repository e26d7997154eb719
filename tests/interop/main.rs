//! crowfly beside FRR and BIRD, in namespaces.

mod adjacency;
mod areas;
mod bfd;
mod bgp;
mod differential;
mod failover;
mod harness;
mod imports;
mod instances;
mod ipv6_host;
mod ipv6_links;
mod kernel_choices;
mod labs;
mod links;
mod migration;
mod mirror;
mod monitoring;
mod ospf3;
mod ospf3_differential;
mod policies;
mod preference;
mod restart;
#[path = "../support/mod.rs"]
pub mod support;
mod web;
