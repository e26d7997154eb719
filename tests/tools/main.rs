//! The operator's tools, on simulated routers: `show`, `explain`, `what-if`, the picture and `decode`.

mod captures;
mod commands;
mod decode;
mod explain;
mod harness;
mod picture;
mod show;
mod web;
mod what_if;
