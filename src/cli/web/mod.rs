//! `crowfly web`: a process of its own that only asks the control socket. The page's files are in `web/page`.
//!
//! One thread watches the router and keeps what the page shows, so the router has the same work for any number of pages.

mod board;
mod history;
mod http;
mod map;
mod problems;
mod questions;
mod watch;

use super::client::Socket;
use anyhow::{Context, Result};
use std::io::Write;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

const PORT: u16 = 9490;

#[derive(clap::Args)]
pub struct Args {
    /// An address, a port, or both. The page asks for no password
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:9490", value_parser = address)]
    listen: SocketAddr,
    /// A name by which browsers may ask for the page, beside localhost and the address that they reach it at
    #[arg(long, value_name = "NAME")]
    host: Vec<String>,
    #[command(flatten)]
    socket: Socket,
}

fn address(text: &str) -> Result<SocketAddr, &'static str> {
    let on_loopback = || {
        text.trim_start_matches("localhost").trim_start_matches(':').parse().map(|port| ([127, 0, 0, 1], port).into())
    };
    let found = text.parse().or(text.parse().map(|address: IpAddr| (address, PORT).into())).ok();
    found.or(on_loopback().ok()).ok_or("write such as 192.0.2.1:9490, 192.0.2.1 or 9490")
}

pub fn run(Args { listen, host, socket }: Args) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let listener = runtime
        .block_on(tokio::net::TcpListener::bind(listen))
        .with_context(|| format!("cannot listen on {listen}"))?;
    let (socket, board) = (Arc::new(socket), Arc::<board::Board>::default());
    watch::start(&socket, &board)?;
    let warning =
        if listen.ip().is_loopback() { "" } else { "; whoever reaches that address sees the network and its traffic" };
    let _ = writeln!(std::io::stderr(), "the page is at http://{}/{warning}", listener.local_addr()?);
    if super::output::is_json() {
        super::output::print_json_line(&serde_json::json!({"url": format!("http://{}/", listener.local_addr()?)}))?;
    }
    runtime.block_on(http::serve(listener, http::Site::new(socket, board, host)))
}
