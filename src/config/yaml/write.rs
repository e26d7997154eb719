//! Writes a value as YAML in block style, for people to read.

use serde_json::Value as Json;

/// Quoted unless YAML is sure to read it as this very text.
pub fn scalar(text: &str) -> String {
    let is_word = ["null", "true", "false"].iter().any(|word| text.eq_ignore_ascii_case(word));
    let is_plain = text.starts_with(|c: char| c.is_ascii_alphanumeric())
        && text.chars().all(|c| c.is_ascii_alphanumeric() || "-_./".contains(c));
    if is_plain && !is_word { text.to_owned() } else { Json::from(text).to_string() }
}

/// Mappings get a line for each key, and lists of mappings a line for each item.
pub fn write(json: &Json) -> String {
    let mut text = String::new();
    block(json, "", &mut text);
    text
}

fn block(json: &Json, indent: &str, text: &mut String) {
    for (key, value) in json.as_object().into_iter().flatten() {
        *text += &format!("{indent}{}:", scalar(key));
        match value {
            Json::Object(fields) if !fields.is_empty() => {
                text.push('\n');
                block(value, &format!("{indent}  "), text);
            }
            Json::Array(items) if items.iter().any(Json::is_object) => {
                text.push('\n');
                text.extend(items.iter().map(|item| format!("{indent}  - {}\n", flow(item))));
            }
            _ => *text += &format!(" {}\n", flow(value)),
        }
    }
}

/// On one line, in brackets and braces.
pub fn flow(json: &Json) -> String {
    match json {
        Json::String(text) => scalar(text),
        Json::Array(items) => format!("[{}]", Vec::from_iter(items.iter().map(flow)).join(", ")),
        Json::Object(fields) => {
            let fields = fields.iter().map(|(key, value)| format!("{}: {}", scalar(key), flow(value)));
            format!("{{{}}}", Vec::from_iter(fields).join(", "))
        }
        _ => json.to_string(),
    }
}
