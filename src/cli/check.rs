//! `crowfly check`.

use super::output::{print, print_json, warn};
use crate::config::DEFAULT_CONFIG;
use crate::host::store::files;
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Args {
    /// The configuration file
    #[arg(long, short, value_name = "FILE", default_value = DEFAULT_CONFIG)]
    config: PathBuf,
    /// Print the configuration with defaults filled in and secrets masked
    #[arg(long)]
    json: bool,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let config = files::read_config_warning(&args.config, |warning| warn(&warning));
    let config = config.map_err(|error| super::import::explain_foreign(&args.config, error))?;
    if args.json { print_json(&config.to_json()) } else { print(&format!("{} is valid\n", args.config.display())) }
}
