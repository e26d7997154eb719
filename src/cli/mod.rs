//! The command line.

mod audit;
mod block;
mod capture;
mod change;
mod check;
mod client;
mod decode;
mod doctor;
mod drain;
mod explain;
mod import;
mod init;
mod keyboard;
mod lab;
mod manual;
mod output;
mod pcapng;
mod run;
mod show;
mod simulate;
mod time;
mod top;
mod web;
mod what_if;

use crate::config::DEFAULT_CONFIG;
use clap::{CommandFactory, Parser, Subcommand};
use output::{print, print_json};
use std::io::Write;
use std::process::ExitCode;

/// An OSPF router that forwards with AF_XDP
#[derive(Parser)]
#[command(name = "crowfly", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// Print JSON, also for an error
    #[arg(long, global = true)]
    json: bool,
}

#[derive(Subcommand)]
enum Command {
    /// Run the router in the foreground
    Run(run::Args),
    /// Validate a configuration, without root or interfaces
    Check(check::Args),
    /// Check this machine, and say how to mend what is amiss
    Doctor(doctor::Args),
    /// Print or write a starting configuration from this machine's interfaces
    Init(init::Args),
    /// Translate the configuration of FRR, BIRD or Cisco IOS
    Import(import::Args),
    /// Print a JSON Schema of the configuration, for editors
    Schema,
    /// Ask the running router
    Show(show::Args),
    /// Say which route an address or a prefix takes, and why
    Explain(explain::Args),
    /// List the routes that a failure or a new cost would change
    WhatIf(what_if::Args),
    /// Name the weak points of the whole network
    Audit(audit::Args),
    /// Show live rates and drops, until q is pressed
    Top(top::Args),
    /// Serve a live, read-only page of the network and its traffic
    Web(web::Args),
    /// Show or save the packets on the ports, each with its verdict
    Capture(capture::Args),
    /// Apply the edited configuration, all or nothing
    Reload(change::Reload),
    /// Keep a reload that was made with --confirm
    Confirm(client::Socket),
    /// Return to the configuration that ran before, at once
    Rollback(change::Rollback),
    /// Move traffic away from the router or from a link, in both directions
    Drain(drain::Args),
    /// Bring it back
    Undrain(drain::Target),
    /// Drop transit traffic from and to a prefix, with no reload
    Block(block::Block),
    /// End a block
    Unblock(block::Unblock),
    /// Restart gracefully, as after an upgrade
    Restart(change::Restart),
    /// Reset a neighbor or the counters
    Clear(change::Clear),
    /// Build a topology file's network from namespaces and real routers
    Lab(lab::Args),
    /// Run a topology file's network in virtual time, without root
    Simulate(simulate::Args),
    /// Print the OSPF packets of a pcap or pcapng file
    Decode(decode::Args),
    /// Print the manual page
    Manual,
    /// Print completions for a shell
    Completions { shell: clap_complete::Shell },
}

/// Exits for `--help`, and for arguments that cannot be read.
fn parse() -> Cli {
    Cli::try_parse().unwrap_or_else(|error| {
        output::set_json(
            error.use_stderr() && std::env::args_os().take_while(|it| it != "--").any(|it| it == "--json"),
        );
        let text = error.render().to_string();
        let first = text.split("\n\n").next().unwrap_or_default().trim_start_matches("error: ");
        output::report_error(&Vec::from_iter(first.split_whitespace()).join(" "));
        error.exit()
    })
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let Cli { command, json } = parse();
    output::set_json(json);
    let outcome = match command {
        Command::Run(args) => run::run(&args),
        Command::Top(args) => top::run(&args),
        Command::Web(args) => web::run(args),
        Command::Capture(args) => capture::run(&args),
        Command::Reload(args) => change::reload(&args),
        Command::Confirm(socket) => change::confirm(&socket),
        Command::Rollback(args) => change::rollback(&args),
        Command::Drain(args) => drain::drain(&args),
        Command::Undrain(target) => drain::undrain(&target),
        Command::Block(args) => block::block(&args),
        Command::Unblock(args) => block::unblock(&args),
        Command::Audit(args) => audit::run(&args),
        Command::Restart(args) => change::restart(&args),
        Command::Clear(args) => change::clear(&args),
        Command::Manual => manual::print_manual(Cli::command()),
        Command::Completions { shell } => manual::print_completions(Cli::command(), shell),
        Command::Doctor(args) => doctor::run(&args),
        Command::Init(args) => init::run(&args),
        Command::Import(args) => match import::run(&args) {
            Ok(status) => return status,
            Err(error) => Err(error),
        },
        Command::Check(args) => check::run(&args),
        Command::Schema => print_json(&crate::config::schema()),
        Command::Show(args) => show::run(&args),
        Command::Explain(args) => explain::run(&args),
        Command::WhatIf(args) => what_if::run(&args),
        Command::Lab(args) => lab::run(&args),
        Command::Simulate(args) => simulate::run(&args),
        Command::Decode(args) => decode::run(&args),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        // The reader of the output, such as `head`, has closed the pipe. That is no failure.
        Err(error)
            if error
                .downcast_ref::<std::io::Error>()
                .is_some_and(|error| error.kind() == std::io::ErrorKind::BrokenPipe) =>
        {
            ExitCode::SUCCESS
        }
        Err(error) => {
            output::report_error(&format!("{error:#}"));
            let _ = writeln!(std::io::stderr(), "error: {error:#}");
            ExitCode::FAILURE
        }
    }
}
