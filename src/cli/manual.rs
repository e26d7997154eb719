//! `crowfly manual` and `crowfly completions`, both made from the definition of the command line.

use super::output::report;
use anyhow::Result;
use clap::Command;
use clap_mangen::Man;

const ENDING: &str = r".SH FILES
.TP
/etc/crowfly/crowfly.yaml
The configuration.
.TP
/run/crowfly
A control socket for each network namespace.
.TP
/var/lib/crowfly
The state that one run leaves for the next.
.SH EXIT STATUS
0 on success, 1 on failure, 2 for a wrong command line, and 3 if import has left something out.
";

fn print_text(text: &str) -> Result<()> {
    report(&serde_json::json!({"text": text}), text)
}

/// One page, with a subsection for each command.
pub fn print_manual(command: Command) -> Result<()> {
    let mut command = command.disable_help_subcommand(true);
    command.build();
    let (top, mut page) = (Man::new(command.clone()).section("8"), Vec::new());
    top.render_title(&mut page)?;
    top.render_name_section(&mut page)?;
    top.render_synopsis_section(&mut page)?;
    page.extend(b".SH COMMANDS\n");
    add_commands(&command, &mut page)?;
    print_text(&(String::from_utf8(page)? + ENDING))
}

fn add_commands(parent: &Command, page: &mut Vec<u8>) -> Result<()> {
    for command in parent.get_subcommands() {
        let (man, mut own) = (Man::new(command.clone()), Vec::new());
        man.render_description_section(&mut own)?;
        man.render_options_section(&mut own)?;
        page.extend(format!(".SS \"{}\"\n", command.get_bin_name().unwrap_or(command.get_name())).bytes());
        let own = String::from_utf8(own)?;
        let body = own.lines().filter(|line| ![".SH", ".ie", ".el"].iter().any(|request| line.starts_with(request)));
        page.extend(body.flat_map(|line| line.bytes().chain([b'\n'])));
        add_commands(command, page)?;
    }
    Ok(())
}

pub fn print_completions(mut command: Command, shell: clap_complete::Shell) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut command, "crowfly", &mut script);
    print_text(&String::from_utf8(script)?)
}
