//! The operator's tools, on simulated routers: `show`, `explain`, `what-if`, `audit`, the picture and `decode`.

mod audit;
mod captures;
mod commands;
mod decode;
mod explain;
mod harness;
mod history;
mod picture;
mod show;
mod snapshot;
mod web;
mod what_if;
