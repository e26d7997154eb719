//! The XDP program of one port, with the features that it was loaded with.

use crate::dataplane::bpf::attachment::Hook;
use crate::dataplane::bpf::{Variant, objects};
use crate::dataplane::tables::Tables;
use crate::dataplane::tables::sockets::SocketTable;
use crate::plan::Features;
use anyhow::Result;
use std::os::fd::{AsFd, OwnedFd};

/// All that a program is loaded for.
#[derive(Clone, Copy)]
pub struct Recipe {
    pub hook: Hook,
    pub slot: u8,
    pub reads_tags: bool,
    pub features: Features,
}

pub struct Program {
    pub recipe: Recipe,
    loaded: OwnedFd,
}

impl Program {
    pub fn load(recipe: Recipe, tables: &Tables, sockets: &SocketTable) -> Result<Self> {
        let variant = Variant { slot: recipe.slot.into(), features: recipe.features.bits() };
        let maps = tables.maps_of_port(recipe.features, sockets)?;
        Ok(Self {
            recipe,
            loaded: objects::load_port(variant, recipe.reads_tags.then_some(recipe.hook.interface), &maps)?,
        })
    }

    pub fn attach(&self) -> Result<()> {
        self.recipe.hook.attach(self.loaded.as_fd())
    }

    pub fn replace(&self, old: &Self) -> Result<()> {
        self.recipe.hook.replace(old.loaded.as_fd(), self.loaded.as_fd())
    }
}
