//! A JSON Schema of the configuration, for editors.

use super::auth::Secret;
use super::police::Police;
use super::policies::Gateways;
use super::prefix_ranges::PrefixRange;
use super::prefix_sets::SetItem;
use super::rule_values::{
    Addresses, Dscp, IcmpCode, IcmpType, KernelProtocol, Length, Number, Port, Protocol, TcpFlag, Ttl,
};
use super::sflow::Collector;
use super::values::{Date, InterfaceAddress, Prefix};
use super::yaml::Ordered;
use super::{Config, MetricType};
use crate::net::{AreaId, RouteType, RouterId};
use schemars::transform::RecursiveTransform;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde_json::{Value, json};
use std::borrow::Cow;

macro_rules! described_as {
    ($($kind:ty => $schema:tt),* $(,)?) => {$(
        impl JsonSchema for $kind {
            fn schema_name() -> Cow<'static, str> {
                stringify!($kind).into()
            }

            fn json_schema(_: &mut SchemaGenerator) -> Schema {
                json_schema!($schema)
            }
        }
    )*};
}

described_as! {
    RouterId => {"type": ["string", "integer"], "pattern": "^[0-9.]+$"},
    AreaId => {"type": ["string", "integer"], "pattern": "^[0-9.]+$"},
    Prefix => {"type": "string", "pattern": "^([0-9a-fA-F:.]+/[0-9]+|default)$"},
    InterfaceAddress => {"type": "string", "pattern": "^[0-9a-fA-F:.]+/[0-9]+$"},
    Date => {"type": "string"},
    Secret => {"type": ["string", "number"]},
    MetricType => {"enum": [1, 2]},
    Protocol => {"type": ["string", "integer"]},
    Port => {"type": ["string", "integer"]},
    Length => {"type": ["string", "integer"]},
    Ttl => {"type": ["string", "integer"]},
    Police => {"type": "string"},
    Collector => {"type": "string"},
    Dscp => {"type": ["string", "integer"]},
    IcmpType => {"type": ["string", "integer"]},
    IcmpCode => {"type": ["string", "integer"]},
    Number => {"type": ["string", "integer"]},
    KernelProtocol => {"type": ["string", "integer"]},
    PrefixRange => {"type": "string"},
    Gateways => {"type": "string"},
    RouteType => {"enum": ["connected", "static", "kernel", "intra-area", "inter-area", "external-1", "external-2"]},
    TcpFlag => {"type": "string"},
    Addresses => {"type": "string"},
    SetItem => {"type": ["string", "object"], "properties": {"file": {"type": "string"}}},
}

impl<K, V: JsonSchema> JsonSchema for Ordered<K, V> {
    fn schema_name() -> Cow<'static, str> {
        format!("{}Map", V::schema_name()).into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        json_schema!({"type": "object", "additionalProperties": generator.subschema_for::<V>()})
    }
}

/// The keys whose fields are read with [`super::yaml::section`].
const SECTIONS: [&str; 7] = ["ospf", "ospf3", "bfd", "default-route", "connected", "static", "kernel"];

/// Adds the other ways in which the reader lets a key's value be written.
fn widen(key: &str, field: &mut Value) {
    if let Some(choices) = field.get_mut("anyOf").and_then(Value::as_array_mut) {
        choices.extend(SECTIONS.contains(&key).then(|| json!({"type": "boolean"})));
        choices.extend((key == "fragment").then(|| json!({"type": "boolean"})));
        choices.extend((key == "rp-filter").then(|| json!({"const": false})));
    } else if let Some(kind) = field.get_mut("type").filter(|_| super::yaml::unit_of(key).is_some()) {
        let mut kinds = kind.as_array().cloned().unwrap_or_else(|| vec![kind.clone()]);
        kinds.push("string".into());
        *kind = kinds.into();
    }
}

/// Says what the reader does: it refuses unknown keys, and takes a lone value for a list of one.
fn as_read(schema: &mut Schema) {
    let fields = schema.get_mut("properties").and_then(Value::as_object_mut);
    fields.into_iter().flatten().for_each(|(key, field)| widen(key, field));
    if schema.get("properties").is_some() {
        schema.insert("additionalProperties".to_owned(), false.into());
    }
    if let Some(items) = schema.remove("items") {
        schema.remove("type");
        schema.insert("if".to_owned(), json!({"type": "array"}));
        schema.insert("then".to_owned(), json!({"items": items, "type": "array"}));
        schema.insert("else".to_owned(), items);
    }
}

pub fn schema() -> Value {
    // The transform also visits the `then` branch that it has just written, and must not wrap that again.
    let once = |schema: &mut Schema| {
        if schema.as_object().and_then(|fields| fields.keys().next()).is_none_or(|first| first != "items") {
            as_read(schema);
        }
    };
    let settings = schemars::generate::SchemaSettings::draft07().with_transform(RecursiveTransform(once));
    let mut schema = settings.into_generator().into_root_schema_for::<Config>().to_value();
    schema["patternProperties"] = json!({"^x-": {}});
    schema
}
