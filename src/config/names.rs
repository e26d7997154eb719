//! The names that users give to parts of a file, and by which other parts refer to them.

use super::yaml::{Error, KeyPath, suggestion};

pub(super) fn check_name(name: &str, place: &KeyPath<'_>) -> Result<(), Error> {
    place.require(name != "default", "the name `default` is taken")?;
    let plain = name.chars().all(|c| c.is_alphanumeric() || matches!(c, '-' | '_'));
    place.require(plain && (1..=32).contains(&name.chars().count()), "a name has 1 to 32 letters, digits, `-` and `_`")
}

pub fn unknown_name<'a>(what: &str, name: &str, known: impl IntoIterator<Item = &'a str>) -> String {
    let hint = suggestion(name, known).map(|near| format!(": did you mean {near:?}?")).unwrap_or_default();
    format!("there is no {what} {:?}{hint}", name.chars().take(64).collect::<String>())
}
