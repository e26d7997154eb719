//! The lists after BIRD's `interface`, such as `-"eth0", "eth*", 10.0.0.0/8`. The first item that matches decides.

use super::symbols::Symbols;
use super::tree::Cursor;
use super::value::Value;
use crate::config::{Prefix, Selector};
use crate::import::interface::Interface;
use crate::import::notes::Notes;
use crate::import::policy::{Changes, Condition, Field, Item, Rule, covers};
use crate::import::source::{Origin, Outcome};
use crate::net::{Address, Family};
use ipnet::IpNet;

#[derive(Clone)]
struct Choice {
    includes: bool,
    name: Option<String>,
    prefix: Option<IpNet>,
}

#[derive(Clone)]
pub struct Selection {
    choices: Vec<Choice>,
    pub origin: Origin,
}

impl Selection {
    pub fn read<'a>(cursor: &mut Cursor<'a>, symbols: &Symbols<'a>, notes: &Notes) -> Outcome<Self> {
        let (mut choices, origin) = (Vec::new(), cursor.origin());
        loop {
            let mut choice = Choice { includes: !cursor.eat("-"), name: None, prefix: None };
            while !cursor.rest.is_empty()
                && choice.prefix.is_none()
                && ![",", "{", "instance"].iter().any(|it| cursor.sees(it))
            {
                match symbols.value(cursor)? {
                    Value::Text(name) if choice.name.is_none() => {
                        choice.includes ^= name.starts_with('-');
                        choice.name = Some(name.strip_prefix('-').unwrap_or(&name).to_owned());
                    }
                    Value::Prefix(prefix) => choice.prefix = Some(prefix.trunc()),
                    Value::Ip(address) => choice.prefix = Some(address.into()),
                    _ => return Err(cursor.refuse("this takes names in quotes and prefixes, with commas between them")),
                }
            }
            match choice.name.as_deref().map(str::parse) {
                None if choice.prefix.is_none() => return Err(cursor.refuse("an interface is missing")),
                Some(Err(_) | Ok(Selector::Prefix(_))) => {
                    notes.add(&origin, "a name here is left out, as no interface of Linux can have it")
                }
                _ => choices.push(Choice { prefix: choice.prefix.filter(|prefix| prefix.prefix_len() > 0), ..choice }),
            }
            if !cursor.eat(",") {
                return Ok(Self { choices, origin });
            }
        }
    }

    pub fn selectors(&self) -> impl Iterator<Item = (Selector, Origin)> {
        self.choices.iter().filter_map(|choice| {
            let selector = match (&choice.name, choice.prefix) {
                (Some(name), _) if name != "*" || choice.prefix.is_none() => name.parse().ok()?,
                (_, Some(prefix)) => Selector::Prefix(Prefix(prefix)),
                _ => Selector::Pattern("*".to_owned()),
            };
            Some((selector, self.origin.clone()))
        })
    }

    /// For `router id from`.
    pub fn has(&self, name: &str, address: &Address) -> bool {
        let fits = |choice: &&Choice| {
            choice.name.as_ref().is_none_or(|it| covers(it, name))
                && choice.prefix.is_none_or(|it| it.contains(&address.local))
        };
        self.choices.iter().find(fits).is_some_and(|choice| choice.includes)
    }

    pub fn selects(&self, interface: &Interface, address: Option<&Address>, notes: &Notes) -> bool {
        let doubt = |assumption: &str| {
            if interface.is_unseen {
                let name = &interface.selector;
                notes.add(
                    &self.origin,
                    format!("whether this selects {name} depends on the router's interfaces, and {assumption}"),
                );
            }
        };
        let fits = |choice: &&Choice| {
            let is_named = choice.name.as_ref().is_none_or(|it| covers(it, interface.name()));
            let is_by_prefix = matches!(interface.selector, Selector::Prefix(_));
            match (choice.prefix, address, &interface.selector) {
                _ if !is_named && is_by_prefix && choice.name.as_ref().is_some_and(|it| it.contains(['*', '?'])) => {
                    doubt("it is taken not to");
                    false
                }
                _ if !is_named => false,
                (None, ..) => true,
                (Some(prefix), Some(address), _) => {
                    prefix.contains(&address.local) || address.peer().is_some_and(|it| prefix.contains(&it))
                }
                (Some(prefix), None, Selector::Prefix(narrow)) => prefix.contains(&narrow.0),
                (Some(_), None, selector) if choice.name.as_ref().is_some_and(|name| name != "*") => {
                    doubt("its address is taken to fit");
                    interface.is_unseen || matches!(selector, Selector::Name(_))
                }
                (Some(_), None, selector) => {
                    if matches!(selector, Selector::Name(_)) {
                        doubt("it is taken not to");
                    }
                    false
                }
            }
        };
        self.choices.iter().find(fits).is_some_and(|choice| choice.includes)
    }

    /// The connected routes that it selects.
    pub fn rules(&self, family: Family) -> Vec<Rule> {
        let rule = |choice: &Choice| {
            let mut when = Condition::names(Field::Interface, [choice.name.as_deref().unwrap_or("*")]);
            when.0.extend(
                choice.prefix.into_iter().flat_map(|prefix| Condition::prefixes(family, [Item::inside(prefix)]).0),
            );
            Rule { when, permit: choice.includes.then(Changes::default), origin: Some(self.origin.clone()) }
        };
        self.choices.iter().map(rule).collect()
    }
}
