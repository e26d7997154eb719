//! The `crowfly` command.

fn main() -> std::process::ExitCode {
    crowfly::main()
}
