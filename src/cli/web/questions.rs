//! What a page can ask about one address, link or router. Each is a query, so none can change the router.

use crate::cli::client::Socket;
use crate::status::request::{Request, prefix_or_address};
use crate::status::{Event, Explanation, Filter, LinkName, Query, RouteChange};
use anyhow::{Context, Error, Result};
use serde_json::{Value, json};
use std::collections::BTreeMap;

const MOST_LISTED: usize = 200;

pub type Parameters = BTreeMap<String, String>;

pub fn explain(socket: &Socket, parameters: &Parameters) -> Result<Value> {
    let prefix = prefix_or_address(parameters.get("address").map_or("", |it| it.trim())).map_err(Error::msg)?;
    let query = Query::ExplainPrefix { prefix, dscp: None, filter: Filter::default() };
    let explanation: Explanation = socket.ask_one(&Request::Query(query))?;
    Ok(json!({"text": explanation.to_string(), "explanation": explanation}))
}

pub fn what_if(socket: &Socket, parameters: &Parameters) -> Result<Value> {
    let router =
        |key: &str| parameters.get(key).context("name a router, an interface or a link")?.parse().map_err(Error::msg);
    let event = match parameters.get("interface") {
        Some(name) => Event::FailLink(LinkName::Interface(name.clone())),
        None if parameters.contains_key("far") => Event::FailLink(LinkName::Between(router("router")?, router("far")?)),
        None => Event::FailRouter(router("router")?),
    };
    let filter = Filter {
        ipv6: parameters.contains_key("ipv6"),
        instance: parameters.get("instance").cloned(),
        ..Filter::default()
    };
    // The routes that are lost, and those that change.
    let (mut counts, mut listed) = ([0u64; 2], [Vec::new(), Vec::new()]);
    for change in socket.ask::<RouteChange>(&Request::Query(Query::WhatIf { events: vec![event], filter }))? {
        let change = change?;
        let kind = usize::from(change.after.is_some());
        counts[kind] += 1;
        if listed[kind].len() < MOST_LISTED {
            listed[kind].push(change);
        }
    }
    Ok(
        json!({"lost": counts[0], "changed": counts[1], "routes": Vec::from_iter(listed.iter().flatten().take(MOST_LISTED))}),
    )
}
