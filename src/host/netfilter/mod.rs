//! Reading the operator's firewall and the kernel's connections. `nftables` beside it writes crowfly's own table.
//!
//! `chains` lists the chains, and `ruleset` reads their rules, with `sets`. `expressions` decodes those of nftables, and
//! `xtables` the matches and targets that iptables-nft puts among them.

pub mod chains;
pub mod conntrack;
mod expressions;
mod ruleset;
mod sets;
mod xtables;

pub use ruleset::with_ruleset;
