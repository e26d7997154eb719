//! Whether this kernel lets a program follow its connections.

use super::objects;
use crate::host::system::privileges;
use std::path::Path;
use std::sync::{Mutex, PoisonError};

fn try_it(is_module: bool) -> Option<String> {
    let error = objects::try_flows().err()?;
    tracing::debug!("a program cannot follow connections: {error:#}");
    let why = if !Path::new("/sys/module/nf_conntrack").exists() {
        "the module nf_conntrack is not loaded"
    } else if is_module && !Path::new("/sys/kernel/btf/nf_conntrack").exists() {
        "the kernel does not describe its modules (CONFIG_DEBUG_INFO_BTF_MODULES)"
    } else if is_module && !privileges::can_use_modules() {
        "the router needs CAP_SYS_ADMIN to call the module nf_conntrack: add that to AmbientCapabilities and \
         CapabilityBoundingSet with `systemctl edit crowfly`"
    } else {
        "this kernel does not let XDP read its connections (bpf_xdp_ct_lookup)"
    };
    Some(why.to_owned())
}

/// Why it does not, in words that follow "as". The kernel is asked again when the module has come or gone.
pub fn obstacle() -> Option<String> {
    static KNOWN: Mutex<Option<(bool, Option<String>)>> = Mutex::new(None);
    let is_module = std::fs::read("/sys/module/nf_conntrack/initstate").is_ok_and(|state| state == b"live\n");
    let mut known = KNOWN.lock().unwrap_or_else(PoisonError::into_inner);
    known.take_if(|(was_module, _)| *was_module != is_module);
    known.get_or_insert_with(|| (is_module, try_it(is_module))).1.clone()
}
