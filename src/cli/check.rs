//! `crowfly check`.

use crate::host::files;
use serde_json::Value;
use std::path::PathBuf;

#[derive(clap::Args)]
pub struct Args {
    /// The configuration file
    #[arg(long, short, value_name = "FILE", default_value = super::DEFAULT_CONFIG)]
    config: PathBuf,
    /// Print the configuration with defaults filled in and secrets masked
    #[arg(long)]
    json: bool,
}

pub fn run(args: &Args) -> anyhow::Result<()> {
    let config = files::read_config(&args.config)?;
    if !args.json {
        return super::print(&format!("{} is valid\n", args.config.display()));
    }
    let mut json = serde_json::to_value(&config)?;
    drop_unset(&mut json);
    super::print_json(&json)
}

fn drop_unset(json: &mut Value) {
    match json {
        Value::Object(fields) => {
            fields.retain(|_, value| !value.is_null());
            fields.values_mut().for_each(drop_unset);
        }
        Value::Array(items) => items.iter_mut().for_each(drop_unset),
        _ => {}
    }
}
