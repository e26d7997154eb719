//! `crowfly import` without root: what it makes of each language, what it says, and what it refuses.
//! The comparison with the real daemons is in `tests/interop/migration`.

mod bird;
mod command;
mod frr;
mod harness;
mod ios;
mod limits;
