//! What the caller knows beside the files.

use super::interface::MachineInterface;
use super::language::Language;
use std::path::PathBuf;

#[derive(Default)]
pub struct Options {
    /// By default the files tell.
    pub language: Option<Language>,
    /// The folder that stands for `/` in the paths of includes.
    pub root: Option<PathBuf>,
    /// The VRF to translate, in place of the default one.
    pub vrf: Option<String>,
    /// The interfaces of the machine, if it may be the router that the files are for.
    pub machine: Option<Vec<MachineInterface>>,
    /// Linux's names for the interfaces of an IOS router.
    pub renames: Vec<(String, String)>,
}
