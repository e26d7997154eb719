//! Reads YAML as people save it, and keeps the line of every value for error messages.
//!
//! Text becomes a tree of [`Node`]s, and serde reads the tree. Scalars stay text until the type
//! that wants them is known, so `0123` is a secret where a secret belongs and a number elsewhere.

mod de;
mod error;
mod key_path;
mod ordered;
mod parse;
mod section;
mod text;
mod tree;
mod units;
mod write;

pub use de::{from_node, suggestion};
pub use error::Error;
pub use key_path::KeyPath;
pub use ordered::Ordered;
pub use parse::parse;
pub use section::{VALUE_OR_MAPPING, section, sections};
pub use text::{MAX_FILE_BYTES, decode_text};
pub use tree::{Node, Value, same_word};
pub use units::unit_of;
pub use write::{flow, scalar, write};
