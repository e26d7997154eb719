//! crowfly beside FRR and BIRD, in namespaces.

mod adjacency;
mod areas;
mod differential;
mod failover;
mod harness;
mod instances;
mod labs;
mod links;
mod preference;
mod restart;
#[path = "../support/mod.rs"]
mod support;
