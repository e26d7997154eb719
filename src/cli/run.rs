//! `crowfly run`.

use crate::config::DEFAULT_CONFIG;
use crate::daemon::logging;
use crate::daemon::{self, Options};
use std::path::PathBuf;
use tracing_subscriber::filter::LevelFilter;

#[derive(clap::Args)]
pub struct Args {
    /// The configuration file
    #[arg(long, short, value_name = "FILE", default_value = DEFAULT_CONFIG)]
    config: PathBuf,
    /// The control socket [default: the one of this network namespace and `kernel.table`, in /run/crowfly]
    #[arg(long, value_name = "PATH")]
    socket: Option<PathBuf>,
    /// Where the state for the next start is kept
    #[arg(long, value_name = "FOLDER", default_value = "/var/lib/crowfly")]
    state_dir: PathBuf,
    /// How log lines are written
    #[arg(long, value_name = "FORMAT", default_value = "text", ignore_case = true)]
    log_format: logging::Format,
    /// The least that is logged: error, warn, info or debug
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    log_level: LevelFilter,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    logging::start(if super::output::is_json() { logging::Format::Json } else { args.log_format }, args.log_level);
    daemon::run(&Options {
        config: args.config.clone(),
        socket: args.socket.clone(),
        state_folder: args.state_dir.clone(),
    })
}
