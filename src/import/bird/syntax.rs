//! The grammar of BIRD's filters and expressions.
//!
//! Chains of operators and of `else if` are kept flat, so that only brackets and blocks make the tree deep.

use super::lexer::{Kind, Token};
use super::tree::{Cursor, DEEPEST, Tree, origin_of};
use crate::import::source::{Origin, Outcome};

/// From the loosest to the tightest. Unlike C, BIRD binds `&&` no tighter than `||`.
const LEVELS: [&[&str]; 4] =
    [&["&&", "||"], &["=", "!=", "<", "<=", ">", ">=", "~", "!~"], &["+", "-", "|", "&", "++"], &["*", "/", "%"]];
const TYPES: [&str; 15] = [
    "int",
    "bool",
    "ip",
    "prefix",
    "pair",
    "quad",
    "ec",
    "lc",
    "rd",
    "string",
    "bytestring",
    "bgpmask",
    "bgppath",
    "clist",
    "enum",
];

#[derive(Debug)]
pub enum Expr<'a> {
    /// A number, an address, a text or a name.
    Token(&'a Token),
    Call(&'a str, Vec<Expr<'a>>),
    /// As in `net.len`, with any arguments.
    Member(Box<Expr<'a>>, &'a str, Vec<Expr<'a>>),
    Not(Box<Expr<'a>>),
    Chain(Box<Expr<'a>>, Vec<(&'static str, Expr<'a>)>),
    Tuple(Vec<Member<'a>>),
    /// With its first token, which tells it from every other set.
    Set(&'a Token, Vec<Member<'a>>),
    /// A mask of AS paths that asks for at least one AS.
    PathMask,
    /// Another thing that only BGP has.
    Opaque,
}

/// An item of a set, or a part of a community in one.
#[derive(Debug)]
pub enum Member<'a> {
    Any,
    One(Expr<'a>),
    Range(Expr<'a>, Expr<'a>),
    /// `P+`.
    OrLonger(Expr<'a>),
    /// `P-`.
    OrShorter(Expr<'a>),
    /// `P{16,24}`.
    Lengths(Expr<'a>, Expr<'a>, Expr<'a>),
}

#[derive(Debug)]
pub struct Statement<'a> {
    pub action: Action<'a>,
    pub origin: Origin,
}

#[derive(Debug)]
pub enum Action<'a> {
    Accept,
    Reject,
    Return(Expr<'a>),
    /// Each condition with its statements, and then those for `else`.
    If(Vec<(Expr<'a>, Origin, Vec<Statement<'a>>)>, Vec<Statement<'a>>),
    /// An arm without a set is `else`.
    Case(Expr<'a>, Vec<(Option<Expr<'a>>, Vec<Statement<'a>>)>),
    Declare(&'a str),
    Assign(&'a str, Expr<'a>),
    Evaluate(Expr<'a>),
    /// A loop, or another thing that is valid and is not translated.
    Opaque,
}

pub fn expression<'a>(cursor: &mut Cursor<'a>) -> Outcome<Expr<'a>> {
    chain(cursor, 0, 0)
}

/// A value in a statement outside a filter: a number, a name, `(an expression)` or a prefix.
pub fn operand<'a>(cursor: &mut Cursor<'a>) -> Outcome<Expr<'a>> {
    let first = primary(cursor, 0)?;
    if cursor.eat("/") { Ok(Expr::Chain(first.into(), vec![("/", primary(cursor, 0)?)])) } else { Ok(first) }
}

fn deeper(cursor: &Cursor<'_>, depth: usize) -> Outcome<usize> {
    if depth < DEEPEST { Ok(depth + 1) } else { Err(cursor.refuse(format!("this is nested more than {DEEPEST} deep"))) }
}

fn whole<'a>(mut cursor: Cursor<'a>, depth: usize) -> Outcome<Expr<'a>> {
    let expr = chain(&mut cursor, 0, depth)?;
    cursor.end().map(|()| expr)
}

fn chain<'a>(cursor: &mut Cursor<'a>, level: usize, depth: usize) -> Outcome<Expr<'a>> {
    let Some(operators) = LEVELS.get(level) else { return unary(cursor, depth) };
    let (first, mut more) = (chain(cursor, level + 1, depth)?, Vec::new());
    while let Some(operator) = cursor.eat_any(operators) {
        more.push((operator, chain(cursor, level + 1, depth)?));
    }
    Ok(if more.is_empty() { first } else { Expr::Chain(first.into(), more) })
}

fn unary<'a>(cursor: &mut Cursor<'a>, mut depth: usize) -> Outcome<Expr<'a>> {
    if cursor.eat("!") {
        return Ok(Expr::Not(unary(cursor, deeper(cursor, depth)?)?.into()));
    }
    let mut expr = primary(cursor, depth)?;
    while cursor.eat(".") {
        depth = deeper(cursor, depth)?;
        expr = Expr::Member(expr.into(), cursor.name()?, arguments(cursor, depth)?);
    }
    Ok(expr)
}

fn parts(inside: &[Tree]) -> impl Iterator<Item = &[Tree]> {
    inside.split(|tree| tree.is(",")).filter(|part| !part.is_empty())
}

fn arguments<'a>(cursor: &mut Cursor<'a>, depth: usize) -> Outcome<Vec<Expr<'a>>> {
    let inside = cursor.group("(").unwrap_or_default();
    parts(inside).map(|part| whole(cursor.over(part), deeper(cursor, depth)?)).collect()
}

fn primary<'a>(cursor: &mut Cursor<'a>, depth: usize) -> Outcome<Expr<'a>> {
    if cursor.eat_any(&["+ empty +", "- empty -", "- - empty - -", "- - - empty - - -"]).is_some() {
        return Ok(Expr::Opaque);
    }
    let tree = cursor.next().ok_or_else(|| cursor.refuse("a value is missing"))?;
    let members =
        || parts(&tree.inside).map(|part| member(cursor.over(part), deeper(cursor, depth)?)).collect::<Outcome<_>>();
    match tree.token.kind {
        Kind::Word if cursor.sees("(") => Ok(Expr::Call(&tree.token.text, arguments(cursor, depth)?)),
        Kind::Sign if tree.is("[") && tree.inside.first().is_some_and(|first| first.is("=")) => {
            let needs_an_as = tree.inside.iter().any(|it| matches!(it.token.kind, Kind::Number(_)) || it.is("?"));
            Ok(if needs_an_as { Expr::PathMask } else { Expr::Opaque })
        }
        Kind::Sign if tree.is("[") => Ok(Expr::Set(&tree.token, members()?)),
        Kind::Sign if tree.is("(") && parts(&tree.inside).count() > 1 => Ok(Expr::Tuple(members()?)),
        Kind::Sign if tree.is("(") => whole(cursor.over(&tree.inside), deeper(cursor, depth)?),
        Kind::Sign => Err(cursor.refuse(format!("a value is missing before `{}`", tree.token.text))),
        _ => Ok(Expr::Token(&tree.token)),
    }
}

fn member<'a>(cursor: Cursor<'a>, depth: usize) -> Outcome<Member<'a>> {
    let of = |trees| whole(cursor.over(trees), depth);
    Ok(match cursor.rest {
        [only] if only.is("*") => Member::Any,
        [prefix @ .., last] if last.is("+") => Member::OrLonger(of(prefix)?),
        [prefix @ .., last] if last.is("-") => Member::OrShorter(of(prefix)?),
        [prefix @ .., last] if last.is("{") => match Vec::from_iter(parts(&last.inside))[..] {
            [least, most] => Member::Lengths(of(prefix)?, of(least)?, of(most)?),
            _ => return Err(cursor.refuse("a prefix takes two lengths, as in 10.0.0.0/8{16,24}")),
        },
        trees => match trees.iter().position(|tree| tree.is("..")) {
            Some(dots) => Member::Range(of(&trees[..dots])?, of(&trees[dots + 1..])?),
            None => Member::One(of(trees)?),
        },
    })
}

/// The statements inside a filter's or a function's braces.
pub fn body(trees: &[Tree]) -> Outcome<Vec<Statement<'_>>> {
    block(trees, 0)
}

fn block(mut trees: &[Tree], depth: usize) -> Outcome<Vec<Statement<'_>>> {
    let mut statements = Vec::new();
    while !trees.is_empty() {
        statement(&mut trees, &mut statements, depth)?;
    }
    Ok(statements)
}

/// Reads one statement or block off the start of `trees`, which is not empty.
fn statement<'a>(trees: &mut &'a [Tree], into: &mut Vec<Statement<'a>>, depth: usize) -> Outcome<()> {
    let head = trees.iter().position(|it| it.is(";") || it.is("then") || it.is("{")).unwrap_or(trees.len());
    let mut cursor = Cursor::new(&trees[..head.max(1)]).over(trees);
    let (origin, depth) = (cursor.origin(), deeper(&cursor, depth)?);
    let mut add = |action| into.push(Statement { action, origin: origin.clone() });
    if let Some(inside) = cursor.group("{") {
        into.extend(block(inside, depth)?);
    } else if cursor.sees("if") {
        add(conditional(&mut cursor, depth)?);
    } else if cursor.eat("case") {
        let subject = expression(&mut cursor)?;
        let inside = cursor.group("{").ok_or_else(|| cursor.refuse("a `{` is missing"))?;
        add(Action::Case(subject, arms(cursor.over(inside), depth)?));
    } else if cursor.eat("for") {
        while cursor.next().is_some_and(|tree| !tree.is("do")) {}
        branch(&mut cursor, depth)?;
        add(Action::Opaque);
    } else {
        let end = trees.iter().position(|tree| tree.is(";")).ok_or_else(|| cursor.refuse("a `;` is missing"))?;
        simple(cursor.over(&trees[..end]), depth)?.into_iter().for_each(add);
        cursor.rest = &trees[end + 1..];
    }
    *trees = cursor.rest;
    Ok(())
}

fn branch<'a>(cursor: &mut Cursor<'a>, depth: usize) -> Outcome<Vec<Statement<'a>>> {
    if cursor.rest.is_empty() {
        return Err(cursor.refuse("a statement is missing"));
    }
    let mut statements = Vec::new();
    statement(&mut cursor.rest, &mut statements, depth).map(|()| statements)
}

fn conditional<'a>(cursor: &mut Cursor<'a>, depth: usize) -> Outcome<Action<'a>> {
    let mut arms = Vec::new();
    loop {
        let start = cursor.rest;
        cursor.expect("if")?;
        let condition = chain(cursor, 0, depth)?;
        let origin = origin_of(&start[..start.len() - cursor.rest.len()]);
        cursor.expect("then")?;
        arms.push((condition, origin, branch(cursor, depth)?));
        // `else:` starts the last arm of a `case`.
        if { *cursor }.eat("else :") || !cursor.eat("else") {
            return Ok(Action::If(arms, Vec::new()));
        }
        if !cursor.sees("if") {
            return Ok(Action::If(arms, branch(cursor, depth)?));
        }
    }
}

fn arms<'a>(mut cursor: Cursor<'a>, depth: usize) -> Outcome<Vec<(Option<Expr<'a>>, Vec<Statement<'a>>)>> {
    let mut arms: Vec<(_, Vec<_>)> = Vec::new();
    while !cursor.rest.is_empty() {
        let stop = cursor.rest.iter().position(|it| [":", ";", "{", "then"].iter().any(|word| it.is(word)));
        if cursor.eat("else :") {
            arms.push((None, Vec::new()));
        } else if let Some(colon) = stop.filter(|at| cursor.rest[*at].is(":")) {
            let labels = parts(&cursor.rest[..colon]).map(|part| member(cursor.over(part), depth));
            arms.push((Some(Expr::Set(&cursor.rest[0].token, labels.collect::<Outcome<_>>()?)), Vec::new()));
            cursor.rest = &cursor.rest[colon + 1..];
        } else {
            let (_, statements) =
                arms.last_mut().ok_or_else(|| cursor.refuse("a `case` starts with a value and `:`"))?;
            statement(&mut cursor.rest, statements, depth)?;
        }
    }
    Ok(arms)
}

/// A statement that a `;` ends. One that only prints has no action.
fn simple<'a>(mut cursor: Cursor<'a>, depth: usize) -> Outcome<Vec<Action<'a>>> {
    if let Some(word) = cursor.eat_any(&["accept", "reject", "error", "quitbird", "print", "printn"]) {
        parts(cursor.rest).try_for_each(|part| whole(cursor.over(part), depth).map(drop))?;
        return Ok(match word {
            "accept" => vec![Action::Accept],
            "print" | "printn" => Vec::new(),
            _ => vec![Action::Reject],
        });
    }
    if cursor.eat("return") {
        return Ok(vec![Action::Return(whole(cursor, depth)?)]);
    }
    let (target, value) = match cursor.rest.iter().position(|tree| tree.is("=")) {
        Some(equals) => (&cursor.rest[..equals], Some(cursor.over(&cursor.rest[equals + 1..]))),
        None => (cursor.rest, None),
    };
    let is_type = |tree: &Tree| TYPES.iter().chain(&["eclist", "lclist"]).any(|word| tree.is(word));
    let (name, mut actions) = match (target, value) {
        ([], None) => return Ok(Vec::new()),
        ([kind, .., name], _) if is_type(kind) => (&*name.token.text, vec![Action::Declare(&name.token.text)]),
        ([name], Some(_)) => (&*name.token.text, Vec::new()),
        _ => {
            return match whole(cursor, depth)? {
                call @ (Expr::Call(..) | Expr::Member(..)) => Ok(vec![Action::Evaluate(call)]),
                _ => Err(cursor.refuse("this is no statement of a filter")),
            };
        }
    };
    if let Some(value) = value {
        actions.push(Action::Assign(name, whole(value, depth)?));
    }
    Ok(actions)
}

/// The names in a list of declarations, such as `int a; prefix set b` or `int a, ip b`.
pub fn declared(trees: &[Tree]) -> Vec<&str> {
    let declarations = trees.split(|tree| tree.is(";") || tree.is(","));
    declarations.filter_map(|declaration| declaration.last()).map(|name| &*name.token.text).collect()
}
