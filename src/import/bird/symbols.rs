//! The names that a BIRD file defines, and the constants that are made of them.
//!
//! A filter or a function is parsed when it is first used, so one that only BGP needs is never in the way.

use super::lexer::{Kind, Token};
use super::syntax::{self, Expr, Member, Statement};
use super::tree::{Cursor, Tree};
use super::value::{Set, Value};
use crate::import::policy::Budget;
use crate::import::source::{Origin, Outcome, Refusal};
use crate::net::Family;
use ipnet::IpNet;
use std::cell::{OnceCell, RefCell};
use std::collections::{HashMap, HashSet};
use std::net::IpAddr;
use std::rc::Rc;

const CONSTANT_STARTS: [&str; 9] = ["RTS_", "RTD_", "RTC_", "NET_", "SCOPE_", "ROA_", "ORIGIN_", "AF_", "ASPA_"];

const STATEMENT_STARTS: [&str; 7] = ["define", "protocol", "template", "function", "router", "log", "table"];

/// A filter or a function.
pub struct Routine<'a> {
    pub parameters: Vec<&'a str>,
    pub variables: Vec<&'a str>,
    source: &'a [Tree],
    body: OnceCell<Outcome<Vec<Statement<'a>>>>,
}

impl<'a> Routine<'a> {
    pub fn new(source: &'a [Tree]) -> Self {
        Self { parameters: Vec::new(), variables: Vec::new(), source, body: OnceCell::new() }
    }

    pub fn of_statements(statements: Vec<Statement<'a>>) -> Self {
        Self { body: Ok(statements).into(), ..Self::new(&[]) }
    }

    pub fn body(&self) -> Outcome<&[Statement<'a>]> {
        self.body.get_or_init(|| syntax::body(self.source)).as_deref().map_err(Refusal::clone)
    }
}

pub struct Symbols<'a> {
    /// A fault in a `define` counts only where the name is used, as BGP has kinds of value that are not read.
    defines: HashMap<&'a str, Outcome<Value>>,
    pub routines: HashMap<&'a str, Rc<Routine<'a>>>,
    /// Those of the file's own making.
    pub attributes: HashSet<&'a str>,
    /// By the address of their first token. They are kept, as a filter runs once for each static route.
    sets: RefCell<HashMap<*const Token, Value>>,
    missing_include: Option<Origin>,
    pub budget: &'a Budget,
}

impl<'a> Symbols<'a> {
    pub fn new(missing_include: Option<Origin>, budget: &'a Budget) -> Self {
        let (defines, routines, attributes, sets) = Default::default();
        Self { defines, routines, attributes, sets, missing_include, budget }
    }

    /// After `define`.
    pub fn define(&mut self, mut cursor: Cursor<'a>) -> Outcome<()> {
        let name = cursor.name()?;
        cursor.expect("=")?;
        if cursor.rest.iter().any(|tree| STATEMENT_STARTS.iter().any(|word| tree.is(word))) {
            return Err(cursor.refuse("a `;` is missing"));
        }
        let expr = syntax::expression(&mut cursor).and_then(|expr| cursor.end().map(|()| expr));
        let value = expr.and_then(|expr| self.constant(&expr, &cursor.origin()));
        self.defines.insert(name, value);
        Ok(())
    }

    /// After `filter` or `function`.
    pub fn add_routine(&mut self, mut cursor: Cursor<'a>) -> Outcome<()> {
        let name = cursor.name()?;
        let parameters = syntax::declared(cursor.group("(").unwrap_or_default());
        let [declarations @ .., block] = cursor.rest else { return Err(cursor.refuse("a `{` is missing")) };
        if !block.is("{") || declarations.iter().any(|tree| tree.is("protocol")) {
            return Err(cursor.refuse("a `{` is missing"));
        }
        let variables =
            if declarations.iter().any(|tree| tree.is(";")) { syntax::declared(declarations) } else { Vec::new() };
        self.routines.insert(name, Rc::new(Routine { parameters, variables, ..Routine::new(&block.inside) }));
        Ok(())
    }

    pub fn is_defined(&self, name: &str) -> bool {
        self.defines.contains_key(name)
    }

    pub fn undefined(&self, name: &str, origin: &Origin) -> Refusal {
        // After `password`, the name may be a secret that lacks its quotes.
        let name = if origin.text.ends_with("***") { "this name".to_owned() } else { format!("`{name:.64}`") };
        match &self.missing_include {
            Some(Origin { file, line, text }) => {
                origin.refuse(format!("{name} is not defined, and `{text}` at {file}:{line} could not be read"))
            }
            None => origin.refuse(format!("{name} is not defined")),
        }
    }

    pub fn token(&self, token: &Token, origin: &Origin) -> Outcome<Value> {
        Ok(match token.kind {
            Kind::Number(number) => Value::Int(number),
            Kind::Address(address) => Value::Ip(address),
            Kind::Text => Value::Text(token.text.clone()),
            Kind::Other | Kind::Sign => Value::Unknown,
            Kind::Word => match self.defines.get(&*token.text) {
                Some(value) => value.clone()?,
                None if token.is("true") || token.is("false") => Value::Bool(token.is("true")),
                None if ["rt", "ro", "generic"].iter().any(|kind| token.is(kind)) => Value::Unknown,
                // BIRD 1's name for it.
                None if token.is("RTD_ROUTER") => Value::Constant("RTD_UNICAST".into()),
                None => {
                    let name = token.text.to_ascii_uppercase();
                    if !CONSTANT_STARTS.iter().any(|start| name.starts_with(start))
                        || (name.starts_with("NET_") && !is_net_type(&name))
                    {
                        return Err(self.undefined(&token.text, origin));
                    }
                    Value::Constant(name.into())
                }
            },
        })
    }

    pub fn kept_set(&self, first: &'a Token, members: &[Member<'a>], origin: &Origin) -> Outcome<Value> {
        if let Some(known) = self.sets.borrow().get(&std::ptr::from_ref(first)) {
            return Ok(known.clone());
        }
        let set = self.set(members, origin)?;
        self.sets.borrow_mut().insert(first, set.clone());
        Ok(set)
    }

    fn set(&self, members: &[Member<'a>], origin: &Origin) -> Outcome<Value> {
        let (mut set, of) = (Set::default(), |expr| self.constant(expr, origin));
        for member in members {
            let before = set.prefixes.len();
            let (first, least, most) = match member {
                Member::One(one) | Member::OrLonger(one) | Member::OrShorter(one) => (of(one)?, None, None),
                Member::Range(first, last) => (of(first)?, None, Some(of(last)?)),
                Member::Lengths(prefix, least, most) => (of(prefix)?, Some(of(least)?), Some(of(most)?)),
                Member::Any => return Ok(Value::Unknown),
            };
            match (member, first, least, most) {
                (Member::One(_), Value::Prefix(it), ..) => set.add_prefixes(it, it.prefix_len(), it.prefix_len()),
                (Member::OrLonger(_), Value::Prefix(it), ..) => {
                    set.add_prefixes(it, it.prefix_len(), it.max_prefix_len())
                }
                (Member::OrShorter(_), Value::Prefix(it), ..) => set.add_prefixes(it, 0, it.prefix_len()),
                (_, Value::Prefix(it), Some(Value::Int(least)), Some(Value::Int(most)))
                    if least <= most && most <= 128 =>
                {
                    set.add_prefixes(it, least as u8, most as u8);
                }
                (Member::One(_), one @ (Value::Int(_) | Value::Ip(_) | Value::Constant(_) | Value::Tuple(_)), ..) => {
                    set.ranges.push((one.clone(), one));
                }
                (_, first @ Value::Int(_), None, Some(last @ Value::Int(_)))
                | (_, first @ Value::Ip(_), None, Some(last @ Value::Ip(_))) => {
                    set.ranges.push((first, last));
                }
                _ => return Ok(Value::Unknown),
            }
            self.budget.spend((set.prefixes.len() - before) * Budget::STEP)?;
        }
        Ok(Value::Set(set.into()))
    }

    /// `value_of` gives each part.
    pub fn tuple<'e>(
        parts: &'e [Member<'a>],
        mut value_of: impl FnMut(&'e Expr<'a>) -> Outcome<Value>,
    ) -> Outcome<Value> {
        let mut ranges = Vec::new();
        for part in parts {
            let ends = match part {
                Member::Any => (Value::Int(0), Value::Int(u32::MAX)),
                Member::One(one) => value_of(one).map(|one| (one.clone(), one))?,
                Member::Range(first, last) => (value_of(first)?, value_of(last)?),
                _ => return Ok(Value::Unknown),
            };
            let (Value::Int(first), Value::Int(last)) = ends else { return Ok(Value::Unknown) };
            ranges.push((first, last));
        }
        Ok(if ranges.len() <= 3 { Value::Tuple(ranges.into()) } else { Value::Unknown })
    }

    pub fn constant(&self, expr: &Expr<'a>, origin: &Origin) -> Outcome<Value> {
        match expr {
            Expr::Token(token) => self.token(token, origin),
            Expr::Set(_, members) => self.set(members, origin),
            Expr::Tuple(parts) => Self::tuple(parts, |part| self.constant(part, origin)),
            Expr::Chain(first, more) => {
                more.iter().try_fold(self.constant(first, origin)?, |left, (operator, right)| {
                    Ok(left.calculate(operator, &self.constant(right, origin)?))
                })
            }
            Expr::Member(owner, name, arguments) => {
                let arguments = arguments.iter().map(|it| self.constant(it, origin)).collect::<Outcome<Vec<_>>>()?;
                Ok(self.constant(owner, origin)?.member(name, &arguments, Family::Ipv4))
            }
            Expr::PathMask => Ok(Value::PathMask),
            Expr::Call(..) | Expr::Not(_) | Expr::Opaque => Ok(Value::Unknown),
        }
    }

    /// The next value of a statement outside a filter.
    pub fn value(&self, cursor: &mut Cursor<'a>) -> Outcome<Value> {
        self.constant(&syntax::operand(cursor)?, &cursor.origin())
    }

    pub fn number(&self, cursor: &mut Cursor<'a>) -> Outcome<u32> {
        if let Value::Int(number) = self.value(cursor)? {
            Ok(number)
        } else {
            Err(cursor.refuse("this needs a number"))
        }
    }

    /// A number that ends its statement.
    pub fn last_number(&self, cursor: &mut Cursor<'a>) -> Outcome<u32> {
        let number = self.number(cursor)?;
        cursor.end().map(|()| number)
    }

    pub fn address(&self, cursor: &mut Cursor<'a>) -> Outcome<IpAddr> {
        self.value(cursor)?.address().ok_or_else(|| cursor.refuse("this needs an address"))
    }

    pub fn prefix(&self, cursor: &mut Cursor<'a>) -> Outcome<IpNet> {
        if let Value::Prefix(prefix) = self.value(cursor)? {
            Ok(prefix.trunc())
        } else {
            Err(cursor.refuse("this needs a prefix"))
        }
    }

    /// A router's or an area's.
    pub fn id(&self, cursor: &mut Cursor<'a>) -> Outcome<u32> {
        match self.value(cursor)? {
            Value::Int(number) => Ok(number),
            Value::Ip(IpAddr::V4(quad)) => Ok(quad.into()),
            _ => Err(cursor.refuse("this needs a number or an IPv4 address")),
        }
    }

    /// A switch that ends its statement. It is on if nothing is said.
    pub fn switch(&self, cursor: &mut Cursor<'a>) -> Outcome<bool> {
        let is_on = match cursor.eat_any(&["yes", "on", "no", "off"]) {
            Some(word) => matches!(word, "yes" | "on"),
            None if cursor.rest.is_empty() => true,
            None => match self.value(cursor) {
                Ok(Value::Bool(is_on)) => is_on,
                Ok(Value::Int(number)) => number != 0,
                _ => return Err(cursor.refuse("this takes `yes`, `no` or nothing: is a `;` missing?")),
            },
        };
        cursor.end().map(|()| is_on)
    }
}

/// People name their own sets like these, and a missing one must not pass for BIRD's.
fn is_net_type(name: &str) -> bool {
    [
        "NET_IP4",
        "NET_IP6",
        "NET_IP6_SADR",
        "NET_VPN4",
        "NET_VPN6",
        "NET_ROA4",
        "NET_ROA6",
        "NET_FLOW4",
        "NET_FLOW6",
        "NET_MPLS",
        "NET_ASPA",
    ]
    .contains(&name)
}
